# @package _global_
defaults:
  - network@agent.network: batch_norm_mlp
  - _self_

agent:
  _target_: rbtorch.agents.CrossQ
  critic_options: null  # Network keys for the critic alone: +agent.critic_options.hidden=[256,256]
  critics: null  # 2
  gamma: 0.99
  average_reward: false  # As in RVI-SAC; gamma is then ignored.
  reward_rate_lr: 0.005
  optimiser: null  # AdamW. Or a name from torch.optim, or +agent.optimiser._target_=CLASS
  weight_decay: null
  reset_every: null  # in updates
  lr: 1.0e-3
  lr_half_life: null  # in updates
  adam_beta1: 0.5
  policy_delay: 3  # updates for each step of the actor
  temperature: 1.0  # where it starts
  learn_temperature: true
  target_entropy: null  # minus the number of action dimensions
  torch_compile: false  # Faster updates after about a minute; needs a C++ compiler.

steps: 20_000
batch_size: 128
warmup: 1000
buffer:
  capacity: 100_000
