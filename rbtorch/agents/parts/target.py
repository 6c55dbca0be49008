"""Target networks."""

import copy
from typing import Any, Self

from torch import Tensor, nn

from rbtorch.agents.parts import speed
from rbtorch.agents.parts.modes import keeps_statistics


class Target(nn.Module):
    """A copy of a network that takes no gradient, trails it, and copies its running statistics.

    Args:
        source: The network to follow.
    """

    def __init__(self, source: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(source).requires_grad_(False)
        both = self.network, source
        self._weights = [speed.Slots(each.parameters(), each) for each in both]
        self._buffers_of = [speed.Slots(each.buffers(), each) for each in both]
        self.train()

    def train(self, mode: bool = True) -> Self:
        """Set the mode. Batch normalisation always uses its running statistics here.

        Args:
            mode: Whether to be in training mode.

        Returns:
            This module.
        """
        super().train(mode)
        for layer in filter(keeps_statistics, self.modules()):
            layer.training = False
        return self

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Call the copy.

        Args:
            *inputs: What the source takes.
            **options: The source's keyword arguments.

        Returns:
            The copy's output.
        """
        network = speed.children(self)["network"]
        return (network.forward if speed.is_plain(network) else network)(*inputs, **options)

    def follow(self, tau: float) -> None:
        """Make a Polyak update.

        Args:
            tau: The share of the way to the source's weights to move; 1 copies them.
        """
        with speed.no_grad():
            speed.lerp_each(self._weights[0].tensors(), self._weights[1].tensors(), tau)
            for mine, theirs in zip(*(each.tensors() for each in self._buffers_of), strict=True):
                mine.copy_(theirs)

    def reset_parameters(self) -> None:
        """Copy the source's weights."""
        for mine in self.parameters():
            mine.data.zero_()  # Even a NaN must go.
        self.follow(1)


def followed_by(target: Target) -> list[Tensor]:
    return target._weights[1].tensors()
