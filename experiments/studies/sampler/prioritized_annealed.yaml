_target_: rbtorch.samplers.Prioritized
alpha: 0.6
beta: 0.4
anneal_batches: 4750  # the updates in one run of the DQN study
