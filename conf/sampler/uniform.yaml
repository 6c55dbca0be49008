_target_: rbtorch.samplers.Uniform
replacement: false
