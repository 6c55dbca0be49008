"""LayerNorm in the critics, as in RLPD (Ball et al., 2023).

Without it, many updates on recorded data inflate the values of actions that the data lacks.
"""

from gymnasium import spaces
from torch import nn

from rbtorch.agents import MLP, Encoder


def network(space, outputs, width=64):
    if not isinstance(space, spaces.Tuple):  # A critic's space is (observation, action).
        return MLP(space, outputs)
    encoder = Encoder(space)
    first, second = (
        [nn.Linear(inputs, width), nn.LayerNorm(width), nn.ReLU()]
        for inputs in (encoder.size, width)
    )
    return nn.Sequential(encoder, *first, *second, nn.Linear(width, outputs))
