_target_: rbtorch.agents.MLP
_partial_: true  # The agent supplies the space and the number of outputs.
hidden: [64, 64]
activation: relu  # relu, tanh or silu
layer_norm: false
dropout: 0.0
batch_norm: false
