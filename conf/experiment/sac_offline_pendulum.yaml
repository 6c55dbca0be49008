# @package _global_
# SAC on Pendulum-v1 with half of each batch from a dataset that examples/record_minari.py makes.
defaults:
  - sac_pendulum
  - _self_

offline:
  data: pendulum/teacher-v0
  share: 0.5
steps: 1400
warmup: 100
batch_size: 64
update_every: 1
updates: 8
eval:
  every: 100
  episodes: 10
