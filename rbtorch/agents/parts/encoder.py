"""From observations of any structure to one vector of floats a row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from rbtorch.agents.parts import speed
from rbtorch.agents.parts.inputs import whole
from rbtorch.agents.parts.placement import Placed


class Encoder(nn.Module):
    """Turns observations from any nest of Dict and Tuple spaces into one vector of floats each.

    Discrete parts become one-hot, bytes that span 0 to 255 are scaled to [0, 1], and the rest is
    flattened.

    Args:
        space: The observation space.
        images: If given, it is called with each image's space and returns a module that encodes the
            image. That module needs an attribute `size`, the length of its output.
    """

    def __init__(
        self, space: Space, *, images: Callable[[spaces.Box], nn.Module] | None = None
    ) -> None:
        super().__init__()
        found = leaves(space)
        if not found:
            raise ValueError(f"the observation space {space} is empty")
        parts: list[Any] = [_encode_leaf(leaf, images) for _, leaf in found]
        self.parts = nn.ModuleList(parts)
        self.size: int = sum(part.size for part in parts)
        self._paths = [path for path, _ in found]

    def forward(self, obs: Any) -> Tensor:
        """Encode a batch.

        Args:
            obs: Tensors `[batch, ...]`, nested as the space is.

        Returns:
            Features `[batch, self.size]`.
        """
        features, parts = [], speed.children(speed.children(self)["parts"]).values()
        if self._paths == [()]:
            return speed.call(*parts, obs)  # type: ignore[call-arg]
        for path, part in zip(self._paths, parts, strict=True):
            leaf = obs
            for key in path:
                leaf = leaf[key]
            features.append(speed.call(part, leaf))
        return features[0] if len(features) == 1 else torch.cat(features, 1)


class Flatten(Placed):
    def __init__(self, space: spaces.Box | spaces.MultiBinary) -> None:
        super().__init__()
        self.size = math.prod(space.shape)
        self._is_bytes = is_bytes(space)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            x = x.reshape(-1, self.size)
        return speed.as_dtype(x / 255 if self._is_bytes else x, self.float_dtype)


class OneHot(Placed):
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
        x = whole(x.reshape(x.shape[0], -1), "a Discrete or MultiDiscrete observation")
        if x.shape[1] > 1:
            x = x[:, self.columns]
        return (x == self.values).to(self.float_dtype)


def leaves(space: Space, path: tuple = ()) -> list[tuple[tuple, Space]]:
    """Each space inside `space` that is no Dict or Tuple, with the keys that lead to it."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return [(path, space)]
    children = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
    return [leaf for key, child in children for leaf in leaves(child, (*path, key))]


def _encode_leaf(space: Space, images: Callable[[spaces.Box], nn.Module] | None) -> nn.Module:
    if images is not None and isinstance(space, spaces.Box) and is_image(space):
        return images(space)
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return Flatten(space)
    if isinstance(space, spaces.Discrete):
        return OneHot(np.ravel(space.start), np.ravel(space.n))
    if isinstance(space, spaces.MultiDiscrete):
        return OneHot(space.start.ravel(), space.nvec.ravel())
    raise ValueError(
        f"observations from {space} are not supported: use Box, Discrete, MultiDiscrete or "
        "MultiBinary, or a Dict or Tuple of them"
    )


def is_image(space: Space) -> bool:
    if not isinstance(space, spaces.Box):
        return False
    return len(space.shape) in (3, 4) or (len(space.shape) == 2 and is_bytes(space))


def is_bytes(space: Space) -> bool:
    return isinstance(space, spaces.Box) and space.dtype == np.uint8 and space.high.max() == 255
