# @package _global_
# The average-reward neural actor-critic on Access-Control.
defaults:
  - override /agent: neural_ac
  - override /env: access_control

agent:
  network:
    hidden: [64]
  average_reward: true
  actor_lr: 1.0e-3
  critic_lr: 3.0e-3
  lr_half_life: 4000
  entropy_bonus: 0.1
steps: 40_000
update_every: 8
