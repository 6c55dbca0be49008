# @package _global_
defaults:
  - shared
  - override /agent: dqn
  - override /env: gym

agent:
  gamma: 0.99
  lr: 1.0e-3
  max_grad_norm: 10.0
  huber: 1.0
  double: true
  target_every: 100
  epsilon_end: 0.05
update_every: 4
buffer: {n_step: 3}
