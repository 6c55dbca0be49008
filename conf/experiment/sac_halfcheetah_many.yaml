# @package _global_
# SAC on 64 of EnvPool's HalfCheetahs. Needs pip install ".[envpool]".
defaults:
  - override /agent: sac
  - override /env: gym

env:
  id: HalfCheetah-v5
  vector: envpool
  num_envs: 64
agent:
  network:
    hidden: [128, 128]
    activation: silu
  gamma: 0.97
  lr: 2.0e-3
  lr_half_life: 20_000
  tau: 0.02
steps: 768_000
batch_size: 256
warmup: 12_800
update_every: 32  # two updates for each step of all the environments
buffer:
  capacity: 128_000
eval:
  every: 192_000
  episodes: 10
