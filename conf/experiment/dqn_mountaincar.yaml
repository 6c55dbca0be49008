# @package _global_
# DQN on MountainCar-v0.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: MountainCar-v0
  # The car's speed is under 0.07, which a small network takes far longer to notice unscaled.
  wrappers:
    - {_target_: gymnasium.wrappers.RescaleObservation, min_obs: -1, max_obs: 1}
agent:
  network:
    activation: silu
  lr: 4.0e-3
  lr_half_life: 8000
  target_every: 50
  epsilon_steps: 2000
steps: 60_000
update_every: 4
buffer:
  n_step: 5
