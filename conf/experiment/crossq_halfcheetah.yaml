# @package _global_
# CrossQ on HalfCheetah-v5, with networks that one core can train. Needs pip install ".[mujoco]".
defaults:
  - override /agent: crossq
  - override /env: gym
  - override /sampler: recency_25000

env:
  id: HalfCheetah-v5
agent:
  network:
    activation: silu
  gamma: 0.98
  lr: 2.0e-3
  lr_half_life: 50_000
  temperature: 0.2
steps: 100_000
warmup: 3000
eval:
  every: 10_000
  episodes: 10
