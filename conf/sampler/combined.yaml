_target_: rbtorch.samplers.Combined
