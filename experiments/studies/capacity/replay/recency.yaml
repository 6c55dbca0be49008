# @package _global_
defaults:
  - all
  - override /sampler: recency
sampler: {half_life: 5000}
