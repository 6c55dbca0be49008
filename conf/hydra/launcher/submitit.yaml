# Slurm. A job that is pre-empted or runs out of time is requeued, and continues from a checkpoint.
defaults:
  - submitit_slurm

max_num_timeout: 20
