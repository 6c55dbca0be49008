# @package _global_
defaults: [dqn, _self_]
env:
  id: MountainCar-v0
  # Its speed is under 0.07, which a small network takes far longer to notice unscaled.
  wrappers: [{_target_: gymnasium.wrappers.RescaleObservation, min_obs: -1.0, max_obs: 1.0}]
agent: {epsilon_steps: 5000, lr: 2.0e-3, target_every: 50}
steps: 60_000
