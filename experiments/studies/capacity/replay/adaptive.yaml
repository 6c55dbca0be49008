# @package _global_
defaults:
  - all
  - override /sampler: adaptive
