# @package _global_
defaults:
  - sac
  - override /agent/network@agent.network: custom
  - _self_

agent:
  _target_: simba.SimBa
  network:
    _target_: simba.residual_network
  weight_decay: 0.01
  reset_every: 8000  # updates; the buffer stays
env:
  normalize: observations
