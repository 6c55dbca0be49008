# @package _global_
defaults:
  - network@agent.network: mlp
  - _self_

agent:
  _target_: rbtorch.agents.TD3
  critic_options: null  # Network keys for the critic alone: +agent.critic_options.hidden=[256,256]
  critics: null  # 2
  gamma: 0.99
  optimiser: null  # AdamW. Or a name from torch.optim, or +agent.optimiser._target_=CLASS
  weight_decay: null
  reset_every: null  # in updates
  lr: 1.0e-3
  lr_half_life: null  # in updates
  tau: 0.005
  policy_delay: 2
  # In units of half the action range.
  exploration_noise: 0.1
  target_noise: 0.2
  target_noise_clip: 0.5
  torch_compile: false  # Faster updates after about a minute; needs a C++ compiler.

steps: 20_000
batch_size: 128
warmup: 1000
buffer:
  capacity: 100_000
