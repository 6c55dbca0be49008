_target_: rbtorch.samplers.Adaptive
min_window: 10_000
target: 0.9
min_share: 0.1
