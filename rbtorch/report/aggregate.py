"""Figures over seeds: interquartile means with percentile bootstrap intervals."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

#: Resampling two values only ever gives the two back as the interval.
MIN_SEEDS = 3
_RESAMPLES = 5000
_CURVE_POINTS = 200


class Aggregate(NamedTuple):
    """An interquartile mean. `low` and `high` bound its 95% interval, given enough seeds."""

    value: float
    low: float | None
    high: float | None
    seeds: int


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
    value, *ends = _mean_and_interval(known)
    low, high = map(float, ends) if ends else (None, None)
    return Aggregate(float(value), low, high, len(known))


def aggregate_curves(curves: Sequence[Curve]) -> Curve | None:
    """One curve from each seed's, over the steps that all of them span."""
    if not curves:
        return None
    steps = np.unique(np.concatenate([curve.x for curve in curves]))
    first, last = max(curve.x[0] for curve in curves), min(curve.x[-1] for curve in curves)
    steps = steps[(first <= steps) & (steps <= last)]
    if not len(steps):
        return None
    if len(steps) > _CURVE_POINTS:
        steps = steps[np.linspace(0, len(steps) - 1, _CURVE_POINTS).round().astype(int)]
    values = np.array([np.interp(steps, curve.x, curve.y) for curve in curves])
    return Curve(steps, *_mean_and_interval(values))


def _mean_and_interval(values: np.ndarray) -> list[np.ndarray]:
    """Over the first axis: the mean of the middle half and, given enough seeds, its two ends."""
    seeds = len(values)
    ranked = np.sort(values, axis=0)
    middle = slice(seeds // 4, seeds - seeds // 4)
    mean = ranked[middle].mean(axis=0)
    if seeds < MIN_SEEDS:
        return [mean]
    # Ranks are drawn in place of values, so one draw serves every step, in any order of seeds.
    ranks = np.sort(np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, seeds)))[:, middle]
    resampled = sum(ranked[column] for column in ranks.T) / ranks.shape[1]
    return [mean, *np.quantile(resampled, [0.025, 0.975], axis=0)]
