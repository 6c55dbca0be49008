# @package _global_
# DQN on CartPole-v1.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: CartPole-v1
agent:
  lr: 2.0e-3
  lr_half_life: 2500
  huber: null
  target_every: 50
  epsilon_steps: 5000
steps: 30_000
update_every: 4
buffer:
  capacity: 5000
  n_step: 12
