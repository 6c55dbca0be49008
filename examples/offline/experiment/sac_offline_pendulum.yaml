# @package _global_
# SAC on Pendulum-v1 with half of each batch from the dataset that record_minari.py makes.
defaults:
  - override /agent: sac
  - override /agent/network: custom
  - override /env: gym

env:
  id: Pendulum-v1
agent:
  network:
    _target_: normalised_critic.network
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
