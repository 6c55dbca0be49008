# @package _global_
# SAC on Pendulum-v1 with half of each batch from the dataset that record_minari.py makes.
defaults:
  - override /agent: sac
  - override /env: gym

env:
  id: Pendulum-v1
agent:
  # As in RLPD (Ball et al., 2023). Without it, many updates on recorded data inflate the values of
  # actions that the data lacks.
  critic_options:
    layer_norm: true
  gamma: 0.98
  lr: 2.0e-3
  tau: 0.01
offline:
  data: pendulum/teacher-v0
  share: 0.5
steps: 800
warmup: 128
updates: 16
eval:
  every: 50
  episodes: 10
