_target_: rbtorch.samplers.LAP
alpha: 0.4
