"""Networks for the deep agents.

A network is any `network(space, outputs) -> nn.Module` whose module maps a batch from `space`, in
the space's own structure and dtypes, to `[batch, outputs]`. A critic of observation and action is
built on `Tuple((observation_space, Box(-1, 1)))`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from gymnasium import Space
from torch import Tensor, nn

from rbtorch._checks import flag, number_in, whole_number
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.encoder import Encoder, Flatten, OneHot
from rbtorch.agents.parts.renorm import BatchRenorm

Network = Callable[[Space, int], nn.Module]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu_,
    "tanh": torch.tanh_,
    "silu": nn.functional.silu,
}


class MLP(speed.QuickCalls):
    """An `Encoder`, then fully connected layers. With `hidden=()` it is linear.

    `dropout` and then `layer_norm` come before each hidden layer's activation, as in DroQ.
    `batch_norm` normalises the input of every layer, as in CrossQ, and turns into batch
    renormalisation after `renorm_after` batches.
    """

    def __init__(
        self,
        space: Space,
        outputs: int,
        *,
        hidden: Sequence[int] = (64, 64),
        activation: str = "relu",
        layer_norm: bool = False,
        dropout: float = 0.0,
        batch_norm: bool = False,
        renorm_after: int = 100_000,
    ) -> None:
        super().__init__()
        self.encoder = Encoder(space)
        if number_in("dropout", dropout, 0, 1) == 1:
            raise ValueError("dropout must be below 1, since 1 drops every unit")
        renorm_after = whole_number("renorm_after", renorm_after, minimum=0)
        self.layers: Any
        if not any([flag("layer_norm", layer_norm), flag("batch_norm", batch_norm), dropout]):
            self.layers = Layers(self.encoder.size, hidden, outputs, activation)
            return
        self.layers = _Chain()
        sizes = _sizes(self.encoder.size, hidden, outputs)
        for depth, (fan_in, fan_out) in enumerate(pairwise(sizes)):
            if depth and dropout:
                self.layers.append(nn.Dropout(dropout))
            if depth and layer_norm:
                self.layers.append(nn.LayerNorm(fan_in))
            if depth:
                self.layers.append(_Activation(activation))
            if batch_norm:
                self.layers.append(BatchRenorm(fan_in, renorm_after))
            self.layers.append(nn.Linear(fan_in, fan_out))

    def forward(self, obs: Any) -> Tensor:
        own = speed.children(self)
        return speed.call(own["layers"], speed.call(own["encoder"], obs))


def with_options(network: Network, options: Mapping[str, Any] | None) -> Network:
    """`network` with other values for some of its arguments, which a critic may want."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(
            f"critic_options must hold the network's keys and their values, not {options!r}"
        )
    return partial(network, **options) if options else network


def twins(first: nn.Module, second: nn.Module) -> nn.Module:
    """Two networks as one module that returns `[2, batch, outputs]`."""
    if type(first) is not MLP or type(second) is not MLP:
        return _Pair([first, second])
    # One batched product halves the calls, but for wide layers two plain ones are faster.
    if type(first.layers) is Layers and first.layers.width <= speed.NARROW:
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


class _Chain(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        for layer in speed.children(self).values():
            x = speed.call(layer, x)
        return x


class _Activation(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._function = _activation(name)

    def forward(self, x: Tensor) -> Tensor:
        return self._function(x)


class Layers(nn.Module):
    """Fully connected layers. Weights are [inputs, outputs], which saves a transpose a call."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, activation: str) -> None:
        super().__init__()
        self._activation = _activation(activation)
        sizes = _sizes(inputs, hidden, outputs)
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


def _activation(name: str) -> Callable[[Tensor], Tensor]:
    if name not in _ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(_ACTIVATIONS)}, not {name!r}")
    return _ACTIVATIONS[name]


def _sizes(inputs: int, hidden: Sequence[int], outputs: int) -> list[int]:
    if not isinstance(hidden, Sequence):
        raise ValueError(f"hidden must be a list of widths, such as [64, 64], not {hidden!r}")
    return [inputs, *(whole_number("a hidden width", each) for each in hidden), outputs]
