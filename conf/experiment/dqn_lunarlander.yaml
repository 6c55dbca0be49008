# @package _global_
# DQN on LunarLander-v3. Needs pip install ".[box2d]".
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: LunarLander-v3
agent:
  network:
    hidden: [128, 128]
  gamma: 0.995
  lr: 1.5e-3
  lr_half_life: 10_000
  huber: null
  target_every: 50
  epsilon_steps: 12_000
steps: 100_000
batch_size: 128
update_every: 4
buffer:
  n_step: 5
