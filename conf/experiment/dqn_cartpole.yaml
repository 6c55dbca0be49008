# @package _global_
# DQN on CartPole-v1.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: CartPole-v1
agent:
  gamma: 0.995
  lr: 2.0e-3
  lr_half_life: 4000
  target_every: 50
  epsilon_steps: 8000
steps: 50_000
batch_size: 128
update_every: 4
buffer:
  n_step: 5
