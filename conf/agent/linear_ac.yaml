# @package _global_
agent:
  _target_: rbtorch.agents.LinearActorCritic
  features: auto  # one_hot or random_binary for Discrete observations, tile_coding for a Box
  num_features: null  # random_binary: how many (8). tile_coding: at most (4096)
  tilings: 8
  tiles: 3
  tile_bounds: null  # [[low, high], ...]; by default the observation space's
  # Each step is initial / (1 + t / delay) ** power at update t.
  eta_step: {_target_: rbtorch.agents.StepSize, initial: 0.05, delay: 1.0e+4, power: 0.6}
  critic_step: {_target_: rbtorch.agents.StepSize, initial: 0.1, delay: 1.0e+4, power: 0.6}
  actor_step: {_target_: rbtorch.agents.StepSize, initial: 0.3, delay: 1.0e+5, power: 0.8}
  theta_bound: 10.0
  freeze_actor: false

env:
  continuing: true  # An average-reward agent needs a task that never ends.

steps: 1_000_000
batch_size: 32
buffer:
  capacity: 1000
