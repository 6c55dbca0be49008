"""Between the actions that networks use and those of the environment, which are the ones stored."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from rbtorch.agents.parts import speed
from rbtorch.agents.parts.bounds import missing_bounds
from rbtorch.agents.parts.inputs import per_row, whole
from rbtorch.agents.parts.placement import sent_to

#: Beyond this, a value for each combination of a MultiDiscrete action is too slow to learn.
MAX_COMBINATIONS = 100_000


class DiscreteActions:
    """A network's action is an index from 0, wherever the space starts."""

    def __init__(self, space: Space, agent: str) -> None:
        if not isinstance(space, spaces.Discrete):
            raise ValueError(
                f"{agent} needs a Discrete or MultiDiscrete action space, not {space}; "
                "for a Box, use SAC, TD3 or the neural actor-critic"
            )
        self.size = int(space.n)
        self._start, self._dtype = int(space.start), space.dtype
        self._tensor_dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(self.size, size=count)

    def to_env(self, indices: np.ndarray) -> np.ndarray:
        actions = indices + self._start if self._start else indices
        return actions.astype(self._dtype, copy=False)

    def tensor_to_env(self, indices: Tensor) -> Tensor:
        return (indices + self._start).to(self._tensor_dtype)

    def from_env(self, actions: Tensor) -> Tensor:
        """Indices `[batch, 1]`, ready for `gather`."""
        indices = whole(per_row(actions, "action"), "a Discrete action").unsqueeze(1)
        return indices - self._start if self._start else indices


class MultiDiscreteActions(DiscreteActions):
    """A network's action is the index of a combination, in the order of `itertools.product`."""

    def __init__(self, space: Space, agent: str) -> None:
        assert isinstance(space, spaces.MultiDiscrete)
        counts = space.nvec.ravel().tolist()
        if (size := math.prod(counts)) > MAX_COMBINATIONS:
            raise ValueError(
                f"{agent} learns a value for each combination of actions, and {space} has "
                f"{size:,}, where the limit is {MAX_COMBINATIONS:,}"
            )
        super().__init__(spaces.Discrete(size), agent)
        self._space = space
        strides = [math.prod(counts[part + 1 :]) for part in range(len(counts))]
        self._parts = np.array([strides, counts, space.start.ravel().tolist()])
        self._tensors = torch.from_numpy(self._parts).unbind()
        self._tensor_dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype

    def to_env(self, indices: np.ndarray) -> np.ndarray:
        return self._taken_apart(indices, *self._parts).astype(self._space.dtype)

    def tensor_to_env(self, indices: Tensor) -> Tensor:
        parts = (each.to(indices.device) for each in self._tensors)
        return self._taken_apart(indices, *parts).to(self._tensor_dtype)

    def _taken_apart(self, indices: Any, strides: Any, counts: Any, starts: Any) -> Any:
        return (indices[:, None] // strides % counts + starts).reshape(-1, *self._space.shape)

    def from_env(self, actions: Tensor) -> Tensor:
        strides, counts, starts = (each.to(actions.device) for each in self._tensors)
        if actions.numel() != actions.shape[0] * len(counts):
            raise ValueError(f"actions of shape {list(actions.shape)} do not fit {self._space}")
        parts = whole(actions.reshape(-1, len(counts)), "a MultiDiscrete action") - starts
        # A part out of range would otherwise pass for another combination.
        if not torch.compiler.is_compiling() and (parts % counts != parts).any():
            raise ValueError(f"a stored action lies outside {self._space}")
        return (parts * strides).sum(1, keepdim=True)


class BoxActions:
    """A network's action is a flat vector in [-1, 1], whatever the space's shape and bounds."""

    def __init__(self, space: Space, agent: str, device: torch.device) -> None:
        if not isinstance(space, spaces.Box) or not np.issubdtype(space.dtype, np.floating):
            raise ValueError(
                f"{agent} needs a Box action space of floats, not {space}; "
                "for a Discrete space, use DQN or the neural actor-critic"
            )
        if not space.is_bounded():
            raise ValueError(f"{agent} needs finite action bounds, not {space}")
        if np.any(missing_bounds(space)):
            warnings.warn(
                f"{agent} spreads its actions over the whole of {space}, whose bounds seem to "
                "stand for none: give the action space the bounds that the task needs",
                stacklevel=3,
            )
        self.size = math.prod(space.shape)
        self._space = space
        # Halved first, since the sum or difference of two bounds can overflow.
        low, high = (bound.astype(np.float64).ravel() / 2 for bound in (space.low, space.high))
        self._centre, self._radius = high + low, high - low
        self._near_overflow = bool(np.abs([low, high]).max(initial=0) > 1e300)
        limits = (self._centre, self._radius, space.low, space.high)
        self._limits = [sent_to(device, np.array(each)) for each in limits]
        self._scales: dict[torch.device, tuple[Tensor, Tensor]] = {}
        self._scale_on(device)  # ahead of torch.compile, which would trace it

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.size))

    def to_env(self, units: np.ndarray) -> np.ndarray:
        if math.isnan(units.sum()):
            raise FloatingPointError("the policy's action is NaN: try a lower learning rate")
        space = self._space
        if self._near_overflow:
            units = units.clip(-1 + 1e-7, 1 - 1e-7)
        actions = (self._centre + self._radius * units).reshape(-1, *space.shape)
        return np.minimum(np.maximum(actions, space.low), space.high).astype(space.dtype)

    def tensor_to_env(self, units: Tensor) -> Tensor:
        centre, radius, low, high = (each.to(units.device) for each in self._limits)
        return (centre + radius * units).to(low.dtype).reshape(-1, *low.shape).clamp(low, high)

    def from_env(self, actions: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        if actions.numel() != actions.shape[0] * self.size:
            raise ValueError(f"actions of shape {list(actions.shape)} do not fit {self._space}")
        centre, radius = self._scale_on(actions.device)
        flat = actions if actions.ndim == 2 else actions.reshape(-1, self.size)
        return speed.as_dtype((flat - centre) / radius, dtype)

    def _scale_on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The centre of the bounds and their radius, which is never 0."""
        if device not in self._scales:
            centre, radius = (
                each.astype(self._space.dtype) for each in (self._centre, self._radius)
            )
            radius[radius == 0] = 1
            self._scales[device] = sent_to(device, centre), sent_to(device, radius)
        return self._scales[device]
