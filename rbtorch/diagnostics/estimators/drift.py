"""Finding the longest recent part of a series over which it stays the same process."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from rbtorch.diagnostics.estimators.moments import (
    COUNT,
    SQUARED_STEPS,
    SQUARES,
    SUM,
    Series,
    Window,
)

#: Fewer rows than this say nothing about drift or correlation.
MIN_ROWS = 200

_QUARTERS, _PARTS = 4, 32
# Successive differences overlap, so they are worth two thirds of their number.
_DEGREES = (_QUARTERS - 1, 2 * (_PARTS - 1) // 3)
# A change counts only if it is large enough to matter, however certain it is.
_TOLERATED_BIAS = 0.05  # that a moving mean gives the variance of a batch
_TOLERATED_CHANGE = 0.2  # relative, in the variance or in the size of a step


class Verdict(IntEnum):
    STEADY = 0
    DOUBTFUL = 1  # a reason to prefer a later window, but not to withhold a figure
    DRIFTING = 2
    NON_FINITE = 3


class Choice(NamedTuple):
    window: Window
    verdict: Verdict
    drifted_earlier: bool


def steady_window(series: Series, first_segment: int, batch_size: float, wanted: int) -> Choice:
    """The steadiest of the series from `first_segment` on, its last half and its last quarter.

    Mere doubt does not shorten the window below `wanted` rows.
    """
    window = Window(series, first_segment)
    verdict = _judge(window, batch_size)
    unusable, drifted = verdict >= Verdict.DRIFTING, verdict == Verdict.DRIFTING
    end = series.segments_until(series.end)
    for fraction in (2, 4):
        if verdict == Verdict.STEADY:
            break
        later = Window(series, end - max((end - first_segment) // fraction, 5))
        if later.count < (MIN_ROWS if unusable else max(wanted, MIN_ROWS)):
            break
        if not unusable and not later.varies.any():
            break  # A pause between rare events, such as sparse rewards, is not a constant.
        later_verdict = _judge(later, batch_size)
        if later_verdict < verdict or later_verdict == verdict == Verdict.DRIFTING:
            window, verdict = later, later_verdict
    return Choice(window, verdict, drifted)


def _judge(window: Window, batch_size: float) -> Verdict:
    """Compare the window's quarters in mean, variance and mean squared step, by an F test.

    The noise comes from differences between neighbouring parts, which a trend or a single jump
    hardly enlarges. Their median ignores a jump altogether, and so raises doubt sooner.
    """
    if not window.is_finite:
        return Verdict.NON_FINITE
    if window.count < MIN_ROWS or not window.varies.any():
        return Verdict.STEADY
    parts = window.groups(_PARTS)[:, :, window.varies]
    counts, sums = parts[:, [COUNT]], parts[:, [SUM, SQUARES, SQUARED_STEPS]]
    overall = sums.sum(axis=0) / window.count

    quarter_counts = counts.reshape(_QUARTERS, -1, *counts.shape[1:]).sum(axis=1)
    quarter_sums = sums.reshape(_QUARTERS, -1, *sums.shape[1:]).sum(axis=1)
    between = ((quarter_sums - quarter_counts * overall) ** 2 / quarter_counts).sum(axis=0)
    between /= _QUARTERS - 1
    jumps = np.diff(sums / counts, axis=0) ** 2 / (1 / counts[1:] + 1 / counts[:-1])

    tolerated = (_TOLERATED_CHANGE * overall) ** 2
    tolerated[0] = _TOLERATED_BIAS * overall[1] / batch_size
    per_row = (_QUARTERS - 1) / window.count / np.maximum(tolerated, np.finfo(float).tiny ** 0.5)

    def differs(noise: np.ndarray, false_alarms: float) -> bool:
        certain = between > noise * special.fdtri(*_DEGREES, 1 - false_alarms / between.size)
        harm = np.where(certain, (between - noise) * per_row, 0).mean(axis=1)
        return bool((harm > 1).any())

    if differs(jumps.mean(axis=0), 0.002):
        return Verdict.DRIFTING
    median_of_chi_square = 0.455
    if differs(np.sort(jumps, axis=0)[len(jumps) // 2] / median_of_chi_square, 0.005):
        return Verdict.DOUBTFUL
    return Verdict.STEADY
