"""A SAC after SimBa (Lee et al., 2025): residual networks with LayerNorm, AdamW and resets.

rbtorch train --config-dir examples/simba agent=simba env=gym env.id=Pendulum-v1
"""

import torch
from torch import nn

from rbtorch.agents import SAC, Encoder


class Block(nn.Sequential):
    def __init__(self, width):
        wide = 4 * width
        super().__init__(
            nn.LayerNorm(width), nn.Linear(width, wide), nn.ReLU(), nn.Linear(wide, width)
        )

    def forward(self, x):
        return x + super().forward(x)


def residual_network(space, outputs, width=64, blocks=1):
    encoder = Encoder(space)
    return nn.Sequential(
        encoder,
        nn.Linear(encoder.size, width),
        *(Block(width) for _ in range(blocks)),
        nn.LayerNorm(width),
        nn.Linear(width, outputs),
    )


class SimBa(SAC):
    """Any torch optimiser can be assigned. For AdamW, `agent.weight_decay` alone would do."""

    def __init__(self, *spaces, lr=1e-3, weight_decay=0.01, **options):
        super().__init__(*spaces, **options)
        settings = {"lr": lr, "weight_decay": weight_decay}
        self.critic_optimiser = torch.optim.AdamW(self.critic.parameters(), **settings)
        self.actor_optimiser = torch.optim.AdamW(self.actor.parameters(), **settings)
