# @package _global_
# The discounted neural actor-critic on CartPole-v1.
defaults:
  - override /agent: neural_ac
  - override /env: gym

env:
  id: CartPole-v1
  num_envs: 8
agent:
  network:
    activation: tanh
  actor_lr: 5.0e-4
  critic_lr: 2.0e-3
  lr_half_life: 5000
steps: 200_000
update_every: 16
buffer:
  capacity: 4000
  n_step: 5
