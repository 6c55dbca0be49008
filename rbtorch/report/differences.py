"""Means over seeds and paired differences, with intervals that suit the returns of RL.

Returns are often capped, or fall in two humps: most seeds learn and a few do not. A few seeds can
then agree by chance, and Student's interval would be far too narrow. So an interval also allows
for a kind of seed that has not come up yet.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rbtorch.report.aggregate import MIN_SEEDS, Aggregate, Curve

#: An outcome that n seeds all missed has, at 90% confidence, a probability under this over n.
UNSEEN = math.log(10)
_CURVE_POINTS = 200


class Difference(NamedTuple):
    """By how much one setting scores more than another, on the seeds that both have."""

    mean: float
    seeds: int
    deviation: float
    #: How far from the others a seed that has not come up yet might score.
    jump: float
    #: The probability that the truth is above the interval, and that it is below.
    tail: float

    def reach(self, seeds: int | None = None) -> float:
        """Half the interval's width, now or with that many seeds."""
        seeds = seeds or self.seeds
        if seeds < MIN_SEEDS:
            return math.inf
        students = -stdtrit(seeds - 1, self.tail) * self.deviation / math.sqrt(seeds)
        return float(max(students, UNSEEN * self.jump / seeds))

    @property
    def ends(self) -> tuple[float, float] | None:
        reach = self.reach()
        return (self.mean - reach, self.mean + reach) if math.isfinite(reach) else None

    @property
    def is_clear(self) -> bool:
        return abs(self.mean) > self.reach()


def difference(first: np.ndarray, second: np.ndarray, tail: float = 0.025) -> Difference:
    """`first - second`, of scores that are in the same order of seeds."""
    gaps = first - second
    jump = max(_jump(first), _jump(second))
    if np.mean(gaps == 0) >= 0.5:
        jump = max(jump, np.abs(first).max(), np.abs(second).max())
    deviation = gaps.std(ddof=1) if len(gaps) > 1 else 0.0
    return Difference(float(gaps.mean()), len(gaps), float(deviation), float(jump), tail)


def mean_of(scores: Sequence[float]) -> Aggregate | None:
    """The mean and its 95% interval. Scores that are all equal give no interval."""
    if not len(values := np.array(scores, float)):
        return None
    mean, count, low, high = float(values.mean()), len(values), values.min(), values.max()
    if count < MIN_SEEDS or low == high:
        return Aggregate(mean, None, None, count)
    # A highest or lowest score that several seeds share is a limit of the task's.
    floor = low if np.sum(values == low) > 1 else -math.inf
    cap = high if np.sum(values == high) > 1 else math.inf
    reach = Difference(mean, count, values.std(ddof=1), _jump(values), 0.025).reach()
    return Aggregate(mean, float(max(mean - reach, floor)), float(min(mean + reach, cap)), count)


def mean_curve(curves: Sequence[Curve]) -> Curve | None:
    """The mean with Student's 95% interval, at the steps at which every seed was measured."""
    common = set.intersection(*(set(curve.x) for curve in curves)) if curves else set()
    if not len(steps := np.array(sorted(common))):
        return None
    if len(steps) > _CURVE_POINTS:
        steps = steps[np.linspace(0, len(steps) - 1, _CURVE_POINTS).round().astype(int)]
    values = np.array([curve.y[np.searchsorted(curve.x, steps)] for curve in curves])
    mean, seeds = values.mean(axis=0), len(curves)
    if seeds < MIN_SEEDS:
        return Curve(steps, mean)
    reach = stdtrit(seeds - 1, 0.975) * values.std(axis=0, ddof=1) / math.sqrt(seeds)
    return Curve(steps, mean, mean - reach, mean + reach)


def _jump(scores: np.ndarray) -> float:
    """The widest gap between the scores. If half are equal, as at a cap, at least their size."""
    ranked = sorted(scores.tolist())
    gap = max((high - low for low, high in pairwise(ranked)), default=0.0)
    [(commonest, count)] = Counter(ranked).most_common(1)
    return max(gap, abs(commonest)) if 2 * count >= max(len(ranked), 3) else gap
