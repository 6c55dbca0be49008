# @package _global_
# CrossQ on Hopper-v5, with networks that one core can train. Needs pip install ".[mujoco]".
defaults:
  - override /agent: crossq
  - override /env: gym
  # With uniform replay, most seeds settle for standing still, or for one dive.
  - override /sampler: recency_5000

env:
  id: Hopper-v5
agent:
  network:
    activation: silu
  lr: 2.0e-3
  lr_half_life: 25_000
  temperature: 0.2
  learn_temperature: false
steps: 100_000
warmup: 3000
update_every: 2
buffer:
  n_step: 3
eval:
  every: 10_000
  episodes: 10
