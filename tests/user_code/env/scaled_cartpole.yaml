id: CartPole-v1
wrappers:
  - {_target_: toys.ScaledReward, scale: 0.5}
