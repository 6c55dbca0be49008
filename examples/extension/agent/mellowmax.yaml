# @package _global_
defaults:
  - dqn

agent:
  _target_: mellowmax.MellowmaxDQN
  omega: 10.0
