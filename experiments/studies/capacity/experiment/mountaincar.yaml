# @package _global_
defaults: [dqn, _self_]
env:
  id: MountainCar-v0
  # Its speed is under 0.07, which a small network takes far longer to notice unscaled.
  wrappers: [{_target_: gymnasium.wrappers.RescaleObservation, min_obs: -1, max_obs: 1}]
agent: {gamma: 0.98, epsilon_steps: 2000, lr: 4.0e-3, target_every: 50}
buffer: {n_step: 5}
steps: 30_000
