"""Sampling that favours recent rows."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from rbtorch._checks import number_in
from rbtorch.samplers.base import Fill, Sampler
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Recency(Sampler):
    """Independent draws whose probability halves every `half_life` transitions of age.

    Args:
        half_life: In transitions.
        half_life_share: The half-life as a share of the buffer's capacity. If it is given,
            `half_life` is not used.
    """

    half_life: float = 1000.0
    half_life_share: float | None = None

    #: That of the buffer, once there is one. Until then a buffer is taken to be full.
    _capacity = 0

    def __post_init__(self) -> None:
        largest = sys.float_info.max
        self.half_life = number_in("half_life", self.half_life, 0, largest, open_low=True)
        if (share := self.half_life_share) is not None:
            self.half_life_share = number_in("half_life_share", share, 0, 1e6, open_low=True)

    def bind(self, fill: Fill) -> None:
        self._capacity = fill.capacity

    def _half_life_in(self, capacity: int) -> float:
        return self.half_life if self.half_life_share is None else self.half_life_share * capacity

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        # The inverse of the distribution function of an exponential cut at the fill.
        log_decay = -math.log(2) / self._half_life_in(fill.capacity)
        ages = np.log1p(rng.random(batch_size) * math.expm1(log_decay * fill.size)) / log_decay
        return np.minimum(ages.astype(np.int64), fill.size - 1)

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        chances = np.exp2(-np.arange(size) / self._half_life_in(max(self._capacity, size)))
        return AgeDistribution(Draws(0, size, batch_size, probabilities=chances / chances.sum()))
