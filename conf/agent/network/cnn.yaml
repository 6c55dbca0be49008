_target_: rbtorch.agents.CNN
_partial_: true  # The agent supplies the space and the number of outputs.
channels: [32, 64, 64]
kernels: [8, 4, 3]
strides: [4, 2, 1]
hidden: [512]
