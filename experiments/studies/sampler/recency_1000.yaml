_target_: rbtorch.samplers.Recency
half_life: 1000
