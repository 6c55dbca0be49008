# @package _global_
defaults: [adaptive, _self_]
sampler: {min_window: 2000, min_share: 0.1, target: 0.8}
