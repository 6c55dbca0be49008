# @package _global_
defaults:
  - network@agent.network: mlp
  - _self_

agent:
  _target_: rbtorch.agents.DQN
  gamma: 0.99
  average_reward: false  # Differential Q-learning; gamma is then ignored.
  reward_rate_lr: 0.01
  optimiser: null  # AdamW. Or a name from torch.optim, or +agent.optimiser._target_=CLASS
  weight_decay: null
  reset_every: null  # in updates
  lr: 1.0e-3
  lr_half_life: null  # in updates
  max_grad_norm: 10.0
  huber: 1.0  # null for the squared error
  double: true
  dueling: false
  target_every: 100  # in updates
  tau: 1.0
  epsilon_start: 1.0
  epsilon_end: 0.05
  epsilon_steps: 10_000
  torch_compile: false  # Faster updates after about a minute; needs a C++ compiler.

steps: 50_000
batch_size: 64
warmup: 1000
update_every: 2
buffer:
  capacity: 100_000
