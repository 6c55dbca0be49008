_target_: rbtorch.samplers.Adaptive
min_window: 2000
target: 0.95
min_share: 0.25
