_target_: rbtorch.samplers.Reshuffle
