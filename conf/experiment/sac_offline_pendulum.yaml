# @package _global_
# SAC on Pendulum-v1 with half of each batch from a dataset that examples/record_minari.py makes.
defaults:
  - sac_pendulum
  - _self_

offline:
  data: pendulum/teacher-v0
  share: 0.5
steps: 800
warmup: 128
update_every: 1
updates: 32
eval:
  every: 50
  episodes: 10
