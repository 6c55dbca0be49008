"""Random reshuffling (Fujita, 2025)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbtorch.samplers.base import Fill, SlotSampler
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Reshuffle(SlotSampler):
    """Samples in shuffled epochs, so that each slot of the buffer is used once an epoch.

    A new transition takes the turn of the one that it overwrites. While the buffer fills, new slots
    join at the next epoch.
    """

    replacement = False
    independent_batches = False

    def __post_init__(self) -> None:
        self.forget_draws()

    def forget_draws(self) -> None:
        self._waiting = np.empty(0, np.int64)

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        count = min(batch_size, fill.size)
        if len(self._waiting) < count:
            self._start_epoch(fill, count, rng)
        slots, self._waiting = self._waiting[:count], self._waiting[count:]
        return self._ages_of(slots, fill)

    def _start_epoch(self, fill: Fill, count: int, rng: np.random.Generator) -> None:
        leftover = self._waiting
        epoch = (fill.oldest + rng.permutation(fill.size)) % fill.capacity
        # The batch that spans two epochs must not hold a slot twice.
        opening = np.flatnonzero(~np.isin(epoch[:count], leftover))[: count - len(leftover)]
        self._waiting = np.concatenate([leftover, epoch[opening], np.delete(epoch, opening)])

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        """The distribution of one batch on its own, which is uniform once the buffer is full.

        Args:
            size: How many transitions the buffer holds.
            batch_size: How many transitions a batch should have.

        Returns:
            The distribution of its ages.
        """
        return AgeDistribution(Draws(0, size, min(batch_size, size), replacement=False))

    def get_state(self) -> dict[str, Any]:
        # Ages, unlike slots, mean the same in a buffer of another capacity.
        return {"waiting_ages": self._ages_of(self._waiting, self._fill)}

    def set_state(self, state: dict[str, Any]) -> None:
        fill, ages = self._fill, state["waiting_ages"]
        self._waiting = (fill.written - 1 - ages[ages < fill.size]) % fill.capacity
