# @package _global_
# DQN on 256 CartPoles, stepped at once by Gymnasium's own vector environment.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: CartPole-v1
  vector: native
  num_envs: 256
agent:
  lr: 2.0e-3
  lr_half_life: 1500
  huber: null
  target_every: 25
  epsilon_steps: 100_000
steps: 1_000_000
batch_size: 256
warmup: 5000
update_every: 256  # one update for each step of all the environments
buffer:
  capacity: 200_000
  n_step: 10
