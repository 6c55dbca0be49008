# @package _global_
# The linear actor-critic on CartPole-v1, with tile coding.
defaults:
  - override /agent: linear_ac
  - override /env: gym

env:
  id: CartPole-v1

agent:
  features: tile_coding
  # Position, velocity, angle and angular velocity, as far as they go before the pole falls.
  tile_bounds: [[-2.4, 2.4], [-3.0, 3.0], [-0.21, 0.21], [-3.0, 3.0]]

steps: 10_000
