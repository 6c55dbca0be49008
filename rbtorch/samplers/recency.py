"""Sampling that favours recent rows."""

import math
import sys
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from rbtorch._checks import number_in, or_none
from rbtorch.samplers.base import BuiltIn, Fill
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Recency(BuiltIn):
    """Independent draws whose probability halves every `half_life` transitions of age.

    Args:
        half_life: In transitions.
        half_life_share: The half-life as a share of the buffer's capacity. If it is given,
            `half_life` is not used until you assign it.
    """

    half_life: float = 1000.0
    half_life_share: float | None = None

    #: That of the buffer, once there is one. Until then a buffer is taken to be full.
    _capacity = 0
    _checks: ClassVar = {
        "half_life": partial(number_in, low=0, high=sys.float_info.max, open_low=True),
        "half_life_share": or_none(partial(number_in, low=0, high=1e6, open_low=True)),
    }

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "half_life":  # Or the share would overrule it.
            self.half_life_share = None

    def bind(self, fill: Fill) -> None:
        self._capacity = fill.capacity

    def half_life_in(self, capacity: int) -> float:
        """The half-life that applies in a given buffer.

        Args:
            capacity: The buffer's capacity.

        Returns:
            The half-life in transitions.
        """
        return self.half_life if self.half_life_share is None else self.half_life_share * capacity

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        # The inverse of the distribution function of an exponential cut at the fill.
        log_decay = -math.log(2) / self.half_life_in(fill.capacity)
        ages = np.log1p(rng.random(batch_size) * math.expm1(log_decay * fill.size)) / log_decay
        return np.minimum(ages.astype(np.int64), fill.size - 1)

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        chances = np.exp2(-np.arange(size) / self.half_life_in(max(self._capacity, size)))
        return AgeDistribution(Draws(0, size, batch_size, probabilities=chances / chances.sum()))
