"""Sampling that spreads a batch evenly over the ages."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rbtorch.samplers.base import BuiltIn, Fill
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Stratified(BuiltIn):
    """Draws one transition from each of `batch_size` equal bands of age, the newest band first.

    Neighbours in time rarely share a batch, so on correlated data the effective batch size is
    larger than with uniform sampling.
    """

    replacement = False

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        edges = _band_edges(fill.size, batch_size)
        widths = edges[1:] - edges[:-1]
        return edges[:-1] + (rng.random(len(widths)) * widths).astype(np.int64)

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        edges = _band_edges(size, batch_size).tolist()
        return AgeDistribution(*(Draws(start, stop, 1) for start, stop in pairwise(edges)))


def _band_edges(size: int, batch_size: int) -> np.ndarray:
    bands = min(batch_size, size)
    return np.arange(0, (bands + 1) * size, size) // bands
