"""Between the actions that networks use and those of the environment, which are the ones stored."""

import math
import warnings

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from rbtorch._trees import as_array
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.bounds import missing_bounds
from rbtorch.agents.parts.inputs import can_look_at, per_row, whole
from rbtorch.agents.parts.placement import Constants

#: Beyond this, a value for each combination of a MultiDiscrete action is too slow to learn.
MAX_COMBINATIONS = 100_000


class _Actions:
    def to_env(self, values: np.ndarray) -> np.ndarray:
        """`tensor_to_env` for an array."""
        return as_array(self.tensor_to_env(torch.from_numpy(np.array(values))))

    def tensor_to_env(self, values: Tensor) -> Tensor:
        """Actions `[batch, ...]` in the environment's units and dtype, from the network's."""
        raise NotImplementedError


class DiscreteActions(_Actions):
    """A network's action is an index from 0, wherever the space starts."""

    def __init__(self, space: Space, agent: str) -> None:
        if not isinstance(space, spaces.Discrete):
            raise ValueError(
                f"{agent} needs a Discrete or MultiDiscrete action space, not {space}; "
                "for a Box, use SAC, TD3 or the neural actor-critic"
            )
        self.size = int(space.n)
        self._start = int(space.start)
        self._tensor_dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(self.size, size=count)

    def tensor_to_env(self, indices: Tensor) -> Tensor:
        return speed.as_dtype(indices + self._start if self._start else indices, self._tensor_dtype)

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
        self._parts = Constants(*np.array([strides, counts, space.start.ravel().tolist()]))
        self._tensor_dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype

    def tensor_to_env(self, indices: Tensor) -> Tensor:
        strides, counts, starts = self._parts.on(indices.device)
        parts = indices[:, None] // strides % counts + starts
        return parts.reshape(-1, *self._space.shape).to(self._tensor_dtype)

    def from_env(self, actions: Tensor) -> Tensor:
        strides, counts, starts = self._parts.on(actions.device)
        if actions.numel() != actions.shape[0] * len(counts):
            raise ValueError(f"actions of shape {list(actions.shape)} do not fit {self._space}")
        parts = whole(actions.reshape(-1, len(counts)), "a MultiDiscrete action") - starts
        # A part out of range would otherwise pass for another combination.
        if can_look_at(parts) and (parts % counts != parts).any():
            raise ValueError(f"a stored action lies outside {self._space}")
        return (parts * strides).sum(1, keepdim=True)


class BoxActions(_Actions):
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
        centre, radius = high + low, high - low
        self._limits = Constants(centre, radius, space.low, space.high)
        divisor = radius.astype(space.dtype)
        divisor[divisor == 0] = 1
        self._scale = Constants(centre.astype(space.dtype), divisor)
        self._limits.on(device), self._scale.on(device)  # ahead of any tracing

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.size))

    def tensor_to_env(self, units: Tensor) -> Tensor:
        if can_look_at(units) and math.isnan(as_array(units).sum()):
            raise FloatingPointError("the policy's action is NaN: try a lower learning rate")
        centre, radius, low, high = self._limits.on(units.device)
        actions = torch.addcmul(centre, radius, units).to(low.dtype)
        return (actions if low.ndim == 1 else actions.reshape(-1, *low.shape)).clamp(low, high)

    def from_env(self, actions: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        if actions.numel() != actions.shape[0] * self.size:
            raise ValueError(f"actions of shape {list(actions.shape)} do not fit {self._space}")
        centre, radius = self._scale.on(actions.device)
        flat = actions if actions.ndim == 2 else actions.reshape(-1, self.size)
        return speed.as_dtype((flat - centre) / radius, dtype)
