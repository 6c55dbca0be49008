"""Networks for the deep agents.

A network is any `network(space, outputs) -> nn.Module` whose module maps a batch from `space`, in
the space's own structure and dtypes, to `[batch, outputs]`. A critic of observation and action is
built on `Tuple((observation_space, Box(-1, 1)))`.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from rbtorch._checks import whole_number
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.inputs import whole
from rbtorch.agents.parts.placement import Placed

Network = Callable[[Space, int], nn.Module]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu_,
    "tanh": torch.tanh_,
    "silu": nn.functional.silu,
}


class Encoder(nn.Module):
    """Turns a batch from any nest of Dict and Tuple spaces into floats `[batch, self.size]`.

    Discrete parts become one-hot, bytes that span 0 to 255 are scaled to [0, 1], and the rest is
    flattened. `images(space)`, if given, builds a module with a `size` for each image instead.
    """

    def __init__(
        self, space: Space, *, images: Callable[[spaces.Box], nn.Module] | None = None
    ) -> None:
        super().__init__()
        leaves = list(_leaves(space))
        if not leaves:
            raise ValueError(f"the observation space {space} is empty")
        parts: list[Any] = [_encode_leaf(leaf, images) for _, leaf in leaves]
        self.parts = nn.ModuleList(parts)
        self.size: int = sum(part.size for part in parts)
        self._paths = [path for path, _ in leaves]

    def forward(self, obs: Any) -> Tensor:
        parts = speed.children(speed.children(self)["parts"]).values()
        if self._paths == [()]:
            [part] = parts
            return speed.call(part, obs)
        features = []
        for path, part in zip(self._paths, parts, strict=True):
            leaf = obs
            for key in path:
                leaf = leaf[key]
            features.append(speed.call(part, leaf))
        return features[0] if len(features) == 1 else torch.cat(features, 1)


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
        self.layers = _Layers(self.encoder.size, hidden, outputs, activation)

    def forward(self, obs: Any) -> Tensor:
        own = speed.children(self)
        return speed.call(own["layers"], speed.call(own["encoder"], obs))


class CNN(nn.Module):
    """Convolutions on each image in the observation, then fully connected layers on everything.

    The defaults are those of Mnih et al. (2015). An image is a Box of shape [C, H, W] or
    [H, W, C] (the smaller end is taken for the channels), [frames, H, W, C], or [H, W] of bytes.
    """

    def __init__(
        self,
        space: Space,
        outputs: int,
        *,
        channels: Sequence[int] = (32, 64, 64),
        kernels: Sequence[int] = (8, 4, 3),
        strides: Sequence[int] = (4, 2, 1),
        hidden: Sequence[int] = (512,),
    ) -> None:
        super().__init__()
        if not any(_is_image(leaf) for _, leaf in _leaves(space)):
            raise ValueError(f"a CNN needs an image, and there is none in {space}")
        if not len(channels) == len(kernels) == len(strides):
            raise ValueError("channels, kernels and strides need one entry for each convolution")
        self.encoder = Encoder(
            space, images=lambda image: _Convolutions(image, channels, kernels, strides)
        )
        self.layers = _Layers(self.encoder.size, hidden, outputs, "relu")

    def forward(self, obs: Any) -> Tensor:
        return self.layers(self.encoder(obs))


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
    plain = (MLP, Encoder, _Flatten, _OneHot, _Layers, _Pair, nn.ModuleList, nn.ParameterList)
    if any(type(each) not in plain for child in network.children() for each in child.modules()):
        return None
    layers = [list(zip(each.weights, each.biases, strict=True)) for each in towers]
    return Dense(encoder, towers[0]._activation, layers)


class _Pair(nn.ModuleList):
    def forward(self, inputs: Any) -> Tensor:
        return torch.stack([network(inputs) for network in self])


class _Layers(nn.Module):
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

    def stack_with(self, other: "_Layers") -> None:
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


class _Flatten(Placed):
    def __init__(self, space: spaces.Box | spaces.MultiBinary) -> None:
        super().__init__()
        self.size = math.prod(space.shape)
        self._is_bytes = _is_bytes(space)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            x = x.reshape(-1, self.size)
        return speed.as_dtype(x / 255 if self._is_bytes else x, self.float_dtype)


class _OneHot(Placed):
    values: Tensor
    columns: Tensor

    def __init__(self, starts: np.ndarray, counts: np.ndarray) -> None:
        super().__init__()
        self.size = int(counts.sum())
        # Feature i is on when the observation's column `columns[i]` equals `values[i]`.
        values = [int(start) + np.arange(int(n)) for start, n in zip(starts, counts, strict=True)]
        columns = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        self.register_buffer("values", torch.from_numpy(np.concatenate(values)), persistent=False)
        self.register_buffer("columns", torch.from_numpy(columns), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        x = whole(x.reshape(len(x), -1), "a Discrete or MultiDiscrete observation")
        if x.shape[1] > 1:
            x = x[:, self.columns]
        return (x == self.values).to(self.float_dtype)


class _Convolutions(Placed):
    def __init__(
        self,
        space: spaces.Box,
        channels: Sequence[int],
        kernels: Sequence[int],
        strides: Sequence[int],
    ) -> None:
        super().__init__()
        self._is_bytes = _is_bytes(space)
        depth, height, width = _channels_first(torch.empty(1, *space.shape)).shape[1:]
        self.layers = nn.Sequential()
        for layer in zip(channels, kernels, strides, strict=True):
            filters, kernel, stride = (whole_number("a convolution's size", n) for n in layer)
            if min(height, width) < kernel:
                raise ValueError(
                    f"an image of shape {space.shape} is too small for kernels {list(kernels)} "
                    f"with strides {list(strides)}"
                )
            self.layers.extend([nn.Conv2d(depth, filters, kernel, stride), nn.ReLU(inplace=True)])
            depth = filters
            height, width = (height - kernel) // stride + 1, (width - kernel) // stride + 1
        self.size = depth * height * width

    def forward(self, x: Tensor) -> Tensor:
        x = _channels_first(x)
        return self.layers((x / 255 if self._is_bytes else x).to(self.float_dtype)).flatten(1)


def _channels_first(images: Tensor) -> Tensor:
    if images.ndim == 3:
        return images[:, None]
    if images.ndim == 5:
        return images.movedim(-1, 2).flatten(1, 2)
    return images.movedim(-1, 1) if images.shape[-1] < images.shape[1] else images


def _leaves(space: Space, path: tuple = ()) -> list[tuple[tuple, Space]]:
    """Each space inside `space` that is no Dict or Tuple, with the keys that lead to it."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return [(path, space)]
    children = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
    return [leaf for key, child in children for leaf in _leaves(child, (*path, key))]


def _encode_leaf(space: Space, images: Callable[[spaces.Box], nn.Module] | None) -> nn.Module:
    if images is not None and isinstance(space, spaces.Box) and _is_image(space):
        return images(space)
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return _Flatten(space)
    if isinstance(space, spaces.Discrete):
        return _OneHot(np.ravel(space.start), np.ravel(space.n))
    if isinstance(space, spaces.MultiDiscrete):
        return _OneHot(space.start.ravel(), space.nvec.ravel())
    raise ValueError(
        f"observations from {space} are not supported: use Box, Discrete, MultiDiscrete or "
        "MultiBinary, or a Dict or Tuple of them"
    )


def _is_image(space: Space) -> bool:
    if not isinstance(space, spaces.Box):
        return False
    return len(space.shape) in (3, 4) or (len(space.shape) == 2 and _is_bytes(space))


def _is_bytes(space: Space) -> bool:
    return isinstance(space, spaces.Box) and space.dtype == np.uint8 and space.high.max() == 255
