# @package _global_
# Capacity × batch size for the linear agent, on an MDP that changes state once in 50 steps.
# Every setting that affects learning is spelt out, so that a new default cannot alter the study.
defaults:
  - override /agent: linear_ac
  - override /env: garnet
  - override /sampler: uniform

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/studies/linear
  sweeper:
    params:
      seed: range(12)
      buffer.capacity: 64,512,4096,32768,200000
      batch_size: 1,8,64

env:
  kwargs: {states: 30, actions: 4, branching: 3, stay_probability: 0.98, seed: 0}
agent:
  features: one_hot
  eta_step: {initial: 0.05, delay: 1.0e+4, power: 0.6}
  critic_step: {initial: 0.1, delay: 1.0e+4, power: 0.6}
  actor_step: {initial: 0.3, delay: 1.0e+5, power: 0.8}
  theta_bound: 10.0
steps: 200_000
warmup: 0

log_every: 20_000
eval:
  every: 20_000
monitor:
  frozen_every: 40_000
checkpoint_every: 0
report: false
wandb:
  mode: disabled
