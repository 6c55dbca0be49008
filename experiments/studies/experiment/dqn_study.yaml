# @package _global_
# Capacity × sampler for DQN on CartPole, on a budget short enough that scores still differ.
# Every setting that affects learning is spelt out, so that a new default cannot alter the study.
defaults:
  - override /agent: dqn
  - override /env: gym

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/studies/dqn
  sweeper:
    params:
      seed: range(10)
      buffer.capacity: 256,2048,20000
      sampler: uniform,stratified,recency_1000,prioritized_annealed

env:
  id: CartPole-v1
agent:
  network: {hidden: [64, 64], activation: relu}
  gamma: 0.995
  lr: 2.0e-3
  lr_half_life: 2000
  max_grad_norm: 10.0
  huber: 1.0
  double: true
  dueling: false
  target_every: 50
  tau: 1.0
  epsilon_start: 1.0
  epsilon_end: 0.05
  epsilon_steps: 4000
steps: 20_000
batch_size: 64
warmup: 1000
update_every: 4
updates: 1
buffer:
  n_step: 5

log_every: 1000
eval:
  every: 0
  episodes: 10
monitor:
  frozen_every: 4000
checkpoint_every: 0
report: false
wandb:
  mode: disabled
