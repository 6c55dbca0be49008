# @package _global_
# DQN from images on MinAtar Breakout. Needs pip install ".[minatar]".
defaults:
  - override /agent: dqn
  - override /env: gym
  - override /agent/network: cnn

env:
  id: MinAtar/Breakout-v1
agent:
  network:
    channels: [16]
    kernels: [3]
    strides: [1]
    hidden: [128]
  lr: 5.0e-4
  target_every: 250
  epsilon_steps: 30_000
steps: 150_000
warmup: 5000
update_every: 8
buffer:
  n_step: 3
