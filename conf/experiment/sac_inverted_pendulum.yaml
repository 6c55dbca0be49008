# @package _global_
# SAC on InvertedPendulum-v5. Needs pip install ".[mujoco]".
defaults:
  - override /agent: sac
  - override /env: gym

env:
  id: InvertedPendulum-v5
agent:
  lr: 2.0e-3
  lr_half_life: 8000
  tau: 0.01
steps: 30_000
update_every: 2
buffer:
  n_step: 3
