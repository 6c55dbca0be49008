# @package _global_
defaults: [adaptive, _self_]
sampler: {min_window: 2000, min_share: 0.25, target: 0.95}
