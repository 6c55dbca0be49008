# @package _global_
defaults:
  - dqn

agent:
  _target_: rbtorch.agents.QRDQN
  quantiles: 32
