"""The law of the ages in one batch, as a sampler states it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Draws:
    """`count` draws from the ages `start` to `stop - 1`.

    With replacement the draws are independent, and follow `probabilities` if given.
    Without it, every subset of `count` ages is equally likely.
    """

    start: int
    stop: int
    count: int
    replacement: bool = True
    probabilities: np.ndarray | None = None

    def shares(self) -> np.ndarray:
        """The chance that one draw has each age from `start` to `stop - 1`."""
        if self.probabilities is not None:
            return self.probabilities
        return np.full(self.stop - self.start, 1 / (self.stop - self.start))


class AgeDistribution:
    """A batch as the union of independent groups of draws.

    The groups fix `E[n_a n_b]` as well as `p(a)`, so the variance of a batch is exact too.
    """

    def __init__(self, *groups: Draws) -> None:
        self.groups = groups
        self.size = max(group.stop for group in groups)
        self.batch_size = sum(group.count for group in groups)

    def shares(self) -> np.ndarray:
        """`p(a)`: the expected share of a batch at each age."""
        shares = np.zeros(self.size)
        for group in self.groups:
            shares[group.start : group.stop] += group.shares() * (group.count / self.batch_size)
        return shares

    @property
    def mean_age(self) -> float:
        return float(self.shares() @ np.arange(self.size))
