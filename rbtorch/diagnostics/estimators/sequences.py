"""How much the mean of a sequence varies, which takes the place of one row's variance in a batch.

With `B` sequences, `Var(Y) = V + (σ²_L - V) / B`, where `σ²_L` is the variance of one's mean.
"""

import math
from typing import NamedTuple

import numpy as np

from rbtorch.diagnostics.estimators.blocks import Rows


class Layout(NamedTuple):
    """The arguments of `sample_sequences`."""

    length: int
    burn_in: int
    pad: bool
    cross_episodes: bool

    @property
    def trained(self) -> int:
        return self.length - self.burn_in


class SequenceMeans:
    """For a signal [rows, components], with each row's probability of ending a sequence.

    `drawn` tells the rows that have lately ended one.
    """

    def __init__(
        self, values: np.ndarray, rows: Rows, shares: np.ndarray, drawn: np.ndarray, layout: Layout
    ) -> None:
        order = np.argsort(rows.envs, kind="stable")
        values = values[order] - values.mean(axis=0, dtype=float)
        self._sums, self._squares = (
            np.cumsum(np.pad(each, ((1, 0), (0, 0))), axis=0) for each in (values, values**2)
        )
        is_start = np.diff(rows.envs[order], prepend=-1) != 0
        if not layout.cross_episodes:
            is_start[1:] |= np.diff(rows.episodes[order]) != 0
        self._stops = np.arange(len(order)) + 1
        self._longest = self._stops - np.maximum.accumulate((self._stops - 1) * is_start)
        self._shares, self._pads = shares[order], layout.pad
        is_end = np.roll(is_start, -1)
        if drawn.any() and layout.pad and is_end[drawn[order]].all():  # as by `sample_episodes`
            self._shares = self._shares * is_end

    def relative_variance(self, length: int) -> float:
        """`σ²_L / σ²` among the stored rows, as a mean over components; NaN if none is so long."""
        weights = self._shares * (self._pads | (self._longest >= length))
        if not weights.any():
            return math.nan
        weights = weights / weights.sum()
        steps = np.minimum(self._longest, length)
        sums, squares = (
            each[1:] - each[self._stops - steps] for each in (self._sums, self._squares)
        )
        # A batch's mean is over its real steps, so a padded sequence counts by its own.
        size = weights @ steps
        mean = weights @ sums / size
        variance = weights @ squares / size - mean**2
        varies = variance > 1e-10 * (weights @ squares) / size
        of_means = weights @ (sums - np.outer(steps, mean)) ** 2 / size**2
        return float((of_means[varies] / variance[varies]).mean()) if varies.any() else math.nan
