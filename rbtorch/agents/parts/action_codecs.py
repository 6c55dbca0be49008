"""Between the actions that networks use and those of the environment, which are the ones stored."""

import math

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor


class DiscreteActions:
    """A network's action is an index from 0, wherever the space starts."""

    def __init__(self, space: Space, agent: str) -> None:
        if not isinstance(space, spaces.Discrete):
            raise ValueError(
                f"{agent} needs a Discrete action space, not {space}; "
                "for a Box, use SAC, TD3 or the neural actor-critic"
            )
        self.size = int(space.n)
        self._start, self._dtype = int(space.start), space.dtype

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(self.size, size=count)

    def to_env(self, indices: np.ndarray) -> np.ndarray:
        actions = indices + self._start if self._start else indices
        return actions.astype(self._dtype, copy=False)

    def from_env(self, actions: Tensor) -> Tensor:
        """Indices `[batch, 1]`, ready for `gather`."""
        indices = actions.long().reshape(-1, 1)
        return indices - self._start if self._start else indices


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
        self.size = math.prod(space.shape)
        self._space = space
        low, high = space.low.astype(np.float64).ravel(), space.high.astype(np.float64).ravel()
        self._centre, self._radius = (high + low) / 2, (high - low) / 2
        self._centre_tensor = torch.tensor(self._centre.astype(space.dtype), device=device)
        radius = np.where(self._radius > 0, self._radius, 1).astype(space.dtype)
        self._radius_tensor = torch.tensor(radius, device=device)

    def random(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.size))

    def to_env(self, units: np.ndarray) -> np.ndarray:
        if math.isnan(units.sum()):
            raise FloatingPointError("the policy's action is NaN: try a lower learning rate")
        space = self._space
        actions = (self._centre + self._radius * units).reshape(-1, *space.shape)
        return np.minimum(np.maximum(actions, space.low), space.high).astype(space.dtype)

    def from_env(self, actions: Tensor) -> Tensor:
        flat = actions.reshape(-1, self.size)
        return ((flat - self._centre_tensor) / self._radius_tensor).float()
