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
    """Independent draws whose chance halves every `half_life` rows of age, cut at the fill."""

    half_life: float = 1000.0

    def __post_init__(self) -> None:
        largest = sys.float_info.max
        self.half_life = number_in("half_life", self.half_life, 0, largest, open_low=True)

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        # The inverse of the distribution function of an exponential cut at the fill.
        log_decay = -math.log(2) / self.half_life
        ages = np.log1p(rng.random(batch_size) * math.expm1(log_decay * fill.size)) / log_decay
        return np.minimum(ages.astype(np.int64), fill.size - 1)

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        chances = np.exp2(-np.arange(size) / self.half_life)
        return AgeDistribution(Draws(0, size, batch_size, probabilities=chances / chances.sum()))
