# @package _global_
defaults:
  - dqn
  - override /sampler: prioritized
  - _self_

agent:
  _target_: rbtorch.agents.R2D2
  network:
    hidden: [64]
  memory: 64  # units of the LSTM
  sequence_length: 24  # including the burn-in
  burn_in: 4
  n_step: 3
  gamma: 0.95
  lr: 2.0e-3
  dueling: true
  target_every: 50
  epsilon_steps: 5000

steps: 30_000
batch_size: 32  # sequences
update_every: 8
env:
  normalize: rewards  # In place of R2D2's value rescaling. Small rewards are learnt far sooner.
buffer:
  capacity: 50_000
