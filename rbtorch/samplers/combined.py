"""Combined experience replay (Zhang and Sutton, 2017)."""

from dataclasses import dataclass

import numpy as np

from rbtorch.samplers.base import BuiltIn, Fill
from rbtorch.samplers.uniform import distinct_ages
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Combined(BuiltIn):
    """Combined experience replay: the newest transition, then a uniform subset of the others."""

    replacement = False

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        ages = np.zeros(min(batch_size, fill.size), np.int64)
        ages[1:] = 1 + distinct_ages(rng.random(len(ages) - 1), fill.size - 1)
        return ages

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        newest = Draws(0, 1, 1)
        others = min(batch_size, size) - 1
        if others == 0:
            return AgeDistribution(newest)
        return AgeDistribution(newest, Draws(1, size, others, replacement=False))
