# @package _global_
defaults:
  - shared
  - override /agent: sac
  - override /env: gym

env: {id: Pendulum-v1}
agent: {gamma: 0.98, lr: 2.0e-3, tau: 0.01}
steps: 20_000
update_every: 4
