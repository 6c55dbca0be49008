# A search that Weights & Biases runs:
#   wandb sweep examples/wandb_sweep.yaml
#   wandb agent SWEEP_ID        on as many machines as you like
project: rbtorch
method: bayes
run_cap: 30
metric:
  name: eval/return
  goal: maximize

# Any key of the config. The agent passes each as --key=value.
parameters:
  buffer.capacity:
    values: [1000, 3000, 10000, 30000]
  agent.lr:
    distribution: log_uniform_values
    min: 0.0001
    max: 0.01
  buffer.n_step:
    values: [null, 3, 5]

command:
  - ${env}
  - rbtorch
  - train
  - experiment=dqn_cartpole
  - ${args}
