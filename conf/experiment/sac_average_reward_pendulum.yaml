# @package _global_
# Average-reward SAC on Pendulum-v1, which never terminates.
defaults:
  - override /agent: sac
  - override /env: gym

env:
  id: Pendulum-v1
agent:
  average_reward: true
  lr: 2.0e-3
  tau: 0.01
steps: 20_000
update_every: 2
