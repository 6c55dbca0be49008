"""Figures over seeds: interquartile means with percentile bootstrap intervals."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

#: Resampling two values only ever gives the two back as the interval.
MIN_SEEDS = 3
_RESAMPLES = 5000


class Aggregate(NamedTuple):
    """A mean over seeds, plain or interquartile. `low` and `high` bound its 95% interval."""

    value: float
    low: float | None
    high: float | None
    seeds: int

    @property
    def ends(self) -> tuple[float, float] | None:
        return None if self.low is None or self.high is None else (self.low, self.high)


class Curve(NamedTuple):
    """Points of a plot, with an interval at each if there is one."""

    x: np.ndarray
    y: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None


def aggregate(values: Iterable[float | None]) -> Aggregate | None:
    """One figure from each seed's. Missing ones are left out; None if all are."""
    known = np.array(list(values), float)
    known = known[np.isfinite(known)]
    if not len(known):
        return None
    return aggregate_strata([known])


def aggregate_strata(strata: Sequence[np.ndarray]) -> Aggregate:
    """Of all the values together. The bootstrap resamples each stratum, such as a task, apart."""
    values = np.concatenate(strata)
    middle = slice(len(values) // 4, len(values) - len(values) // 4)
    mean = float(np.sort(values)[middle].mean())
    if min(map(len, strata)) < MIN_SEEDS:
        return Aggregate(mean, None, None, len(values))
    rng = np.random.default_rng(0)
    # Sorted, so that the order of the seeds does not matter.
    drawn = [rng.choice(np.sort(each), (_RESAMPLES, len(each))) for each in strata]
    means = np.sort(np.hstack(drawn))[:, middle].mean(axis=1)
    low, high = np.quantile(means, [0.025, 0.975]).tolist()
    # Seeds that agree do not show that the next one would.
    low, high = (low, high) if low < high else (None, None)
    return Aggregate(mean, low, high, len(values))
