_target_: rbtorch.samplers.Stratified
