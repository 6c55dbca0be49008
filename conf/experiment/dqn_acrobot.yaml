# @package _global_
# DQN on Acrobot-v1.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: Acrobot-v1
agent:
  lr_half_life: 8000
  epsilon_steps: 12_000
steps: 100_000
batch_size: 128
update_every: 4
buffer:
  n_step: 3
