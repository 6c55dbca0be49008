# @package _global_
# Every setting that affects learning is spelt out, so that a new default cannot alter the study.
agent:
  network: {hidden: [64, 64], activation: relu}
batch_size: 64
warmup: 1000
updates: 1
log_every: 2500
eval: {every: 0, episodes: 0}
checkpoint_every: 0
report: false
wandb: {mode: disabled}
