# @package _global_
# Differential Q-learning on Access-Control.
defaults:
  - override /agent: dqn
  - override /env: access_control

agent:
  network:
    hidden: [64]
  average_reward: true
  huber: null  # Outcomes are noisy, and only the squared error learns their mean.
  lr: 3.0e-3
  lr_half_life: 2000
  target_every: 20
  epsilon_end: 0.2
steps: 40_000
batch_size: 128
update_every: 8
