# @package _global_
defaults:
  - network@agent.network: mlp
  - _self_

agent:
  _target_: rbtorch.agents.NeuralActorCritic
  critic_options: null  # Network keys for the critic alone: +agent.critic_options.hidden=[256,256]
  gamma: 0.99
  average_reward: false  # The paper's setting; gamma is then ignored.
  reward_rate_lr: 0.01
  optimiser: adam  # Or another name from torch.optim, such as sgd or adamw
  weight_decay: null
  reset_every: null  # in updates
  actor_lr: 3.0e-4
  critic_lr: 1.0e-3
  lr_half_life: null  # in updates
  max_grad_norm: null
  actor_bound: null  # The projection: each actor parameter stays within this of 0.
  # Stabilisers; null, 0 and 1 turn them off.
  importance_cap: 2.0
  entropy_bonus: 0.01
  tau: 1.0  # Below 1, a target critic trails at this rate.
  torch_compile: false  # Faster updates after about a minute; needs a C++ compiler.

steps: 100_000
batch_size: 128
warmup: 200
update_every: 4
buffer:
  capacity: 2000
