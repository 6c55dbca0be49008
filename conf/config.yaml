# Every key and its default; docs/configuration.md explains them.
# Later entries win: an agent may change the values below, and an experiment may change anything.
defaults:
  - _self_
  - env: access_control
  - sampler: uniform
  - agent: linear_ac
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
steps: 100_000
device: cpu
threads: 1
compiled: auto

env:
  id: ???
  kwargs: {}
  wrappers: []
  num_envs: 1
  vector: copies
  autoreset_mode: same_step
  continuing: false
  reset_cost: 100.0
  normalize: false
  parallel: false
  action_mask: false

buffer:
  capacity: 100_000
  n_step: null
  deduplicate: false
  frame_stack: 1
  compress: false
  memmap_dir: null
  storage_device: null
  hindsight: null
  hindsight_share: 0.8

offline:
  data: null
  share: 0.5

actors:
  count: 0
  engine: process
  sync_every: 32

batch_size: 32
warmup: 0
update_every: 1
updates: 1

eval:
  every: auto
  episodes: 20
  max_steps: 30_000
  wrappers: null

monitor:
  enabled: true
  frozen_every: auto
  ignore: []  # codes of checks to leave out, such as [time_limit_as_terminal]

wandb:
  mode: ${oc.env:WANDB_MODE,online}
  project: ${oc.env:WANDB_PROJECT,rbtorch}
  entity: null
  group: null
  name: null

tensorboard: false
log_every: auto
checkpoint_every: auto
report: true
pack: 1
init_from: null
resume: null
import_paths: []

hydra:
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    # multirun/ and a name made from the jobs, so that the same command finds the folder again.
    dir: auto
