"""Networks for the deep agents.

A network is any `network(space, outputs) -> nn.Module` whose module maps a batch from `space`, in
the space's own structure and dtypes, to `[batch, outputs]`. A critic of observation and action is
built on `Tuple((observation_space, Box(-1, 1)))`.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from gymnasium import Space
from torch import Tensor, nn

from rbtorch._checks import whole_number
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.encoder import Encoder, Flatten, OneHot

Network = Callable[[Space, int], nn.Module]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu_,
    "tanh": torch.tanh_,
    "silu": nn.functional.silu,
}


class MLP(speed.QuickCalls):
    """An `Encoder`, then fully connected layers. With `hidden=()` it is linear."""

    def __init__(
        self,
        space: Space,
        outputs: int,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
    ) -> None:
        super().__init__()
        self.encoder = Encoder(space)
        self.layers = Layers(self.encoder.size, hidden, outputs, activation)

    def forward(self, obs: Any) -> Tensor:
        own = speed.children(self)
        return speed.call(own["layers"], speed.call(own["encoder"], obs))


def twins(first: nn.Module, second: nn.Module) -> nn.Module:
    """Two networks as one module that returns `[2, batch, outputs]`."""
    if type(first) is not MLP or type(second) is not MLP:
        return _Pair([first, second])
    # One batched product halves the calls, but for wide layers two plain ones are faster.
    if first.layers.width <= speed.NARROW:
        first.layers.stack_with(second.layers)
        return first
    return nn.Sequential(first.encoder, _Pair([first.layers, second.layers]))


class Dense(NamedTuple):
    encoder: Encoder
    activation: Callable[[Tensor], Tensor]
    #: Each layer's weight and bias. Wide twins are two towers; narrow ones lead with an axis of 2.
    towers: list[list[tuple[Tensor, Tensor]]]


def dense_parts(network: Any) -> Dense | None:
    """What an `MLP`, or twins of them, is made of. None for any other network."""
    encoder: Any
    towers: Any
    if type(network) is MLP:
        encoder, towers = network.encoder, [network.layers]
    elif type(network) is nn.Sequential and list(map(type, network)) == [Encoder, _Pair]:
        encoder, towers = network
    else:
        return None
    plain = (MLP, Encoder, Flatten, OneHot, Layers, _Pair, nn.ModuleList, nn.ParameterList)
    if any(type(each) not in plain for child in network.children() for each in child.modules()):
        return None
    layers = [list(zip(each.weights, each.biases, strict=True)) for each in towers]
    return Dense(encoder, towers[0]._activation, layers)


class _Pair(nn.ModuleList):
    def forward(self, inputs: Any) -> Tensor:
        return torch.stack([network(inputs) for network in self])


class Layers(nn.Module):
    """Fully connected layers. Weights are [inputs, outputs], which saves a transpose a call."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, activation: str) -> None:
        super().__init__()
        if activation not in _ACTIVATIONS:
            raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, not {activation!r}")
        if not isinstance(hidden, Sequence):
            raise ValueError(f"hidden must be a list of widths, such as [64, 64], not {hidden!r}")
        self._activation = _ACTIVATIONS[activation]
        sizes = [inputs, *(whole_number("a hidden width", each) for each in hidden), outputs]
        self.width = max(sizes[1:])
        layers = []
        for fan_in, fan_out in pairwise(sizes):
            bound = 1 / math.sqrt(fan_in)  # as nn.Linear
            weight = speed.laid_out_for_blas(torch.empty(fan_in, fan_out).uniform_(-bound, bound))
            layers.append((weight, torch.empty(fan_out).uniform_(-bound, bound)))
        self._adopt(layers)

    def stack_with(self, other: "Layers") -> None:
        """Take in a second set of weights, so that one batched product serves both."""
        each = zip(self.weights, other.weights, self.biases, other.biases, strict=True)
        self._adopt([(torch.stack([w, v]), torch.stack([b, c])[:, None]) for w, v, b, c in each])

    def _adopt(self, layers: list[tuple[Tensor, Tensor]]) -> None:
        self.weights = nn.ParameterList([weight.detach() for weight, _ in layers])
        self.biases = nn.ParameterList([bias.detach() for _, bias in layers])
        *self._hidden, self._last = map(str, range(len(layers)))

    def forward(self, x: Tensor) -> Tensor:
        own = speed.children(self)
        weights, biases = speed.entries(own["weights"]), speed.entries(own["biases"])
        last = weights[self._last]
        x = speed.as_dtype(x, last.dtype)
        affine: Callable[..., Tensor] = torch.addmm
        if last.ndim == 3:
            affine, x = torch.baddbmm, x.expand(2, -1, -1)
        for layer in self._hidden:
            x = self._activation(affine(biases[layer], x, weights[layer]))
        return affine(biases[self._last], x, last)
