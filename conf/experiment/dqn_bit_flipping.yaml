# @package _global_
# DQN with hindsight on 12-bit flipping. With buffer.hindsight=null it learns next to nothing.
defaults:
  - override /agent: dqn
  - override /env: gym

env:
  id: rbtorch/BitFlipping-v0
  kwargs: {bits: 12}
agent:
  network:
    hidden: [128]
  gamma: 0.9
  lr: 3.0e-3
  target_every: 50
  epsilon_steps: 2000
  epsilon_end: 0.1
steps: 5000
batch_size: 128
update_every: 2
buffer:
  hindsight: future
eval:
  episodes: 100
