# @package _global_
# DQN on LunarLander-v3. Needs pip install ".[box2d]".
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: LunarLander-v3
  normalize: observations
agent:
  network:
    hidden: [128, 128]
    activation: silu
  dueling: true
  lr_half_life: 15_000
  target_every: 50
  # With less exploration, or a buffer that drops old rows, it sees few landings and learns to hover.
  epsilon_end: 0.1
  epsilon_steps: 30_000
steps: 150_000
update_every: 4
buffer:
  capacity: 150_000
  n_step: 3
