"""The second moments of an endless vector series, in fixed memory.

Time is cut into at most 256 bins, which keep sums and sums of squares. Eight bins make a segment,
which keeps lagged products. When time outgrows the bins, neighbours merge. So any recent part of
the run can be analysed by itself, and its segments differ enough to give an uncertainty.
"""

from copy import copy
from typing import Any

import numpy as np

from rbtorch._jit import kernel
from rbtorch.diagnostics.estimators.lag_grid import COARSENING, LAGS_PER_LEVEL, LEVELS, stitch

BINS = 256
BINS_PER_SEGMENT = 8
#: More environments than this count in the variance, but not in the lagged products.
MAX_STREAMS = 32
# Anything larger counts as infinite, since its fourth power must still be finite.
_LARGEST = 1e60

# The rows of `Series.moments`.
COUNT, SUM, SQUARES, SQUARED_STEPS = range(4)


class Series:
    """Accumulates values that each have a time and belong to one of several streams."""

    def __init__(self, components: int, streams: int = 1) -> None:
        self.streams = streams
        self.end = 0
        self.bin_width = 1
        segments, followed = BINS // BINS_PER_SEGMENT, min(streams, MAX_STREAMS)
        self.moments = np.zeros((BINS, 4, components))
        self.non_finite = np.zeros(BINS)
        # Over pairs (x, y) at each lag: Σ xy, Σ (x + y) and their number. With these the
        # products can be centred exactly on a mean that is known only later.
        self.products = np.zeros((segments, components, LEVELS * LAGS_PER_LEVEL))
        self.pair_sums = np.zeros_like(self.products)
        self.pairs = np.zeros((segments, LEVELS * LAGS_PER_LEVEL))
        self.history = np.zeros((followed, LEVELS, components, 2 * LAGS_PER_LEVEL))
        self.seen = np.zeros((followed, LEVELS), np.int64)

    def add(self, values: np.ndarray, times: np.ndarray, streams: np.ndarray | None = None) -> None:
        """Take `values` [n, components], with `times` [n] in order."""
        self.advance(int(times[-1]) + 1)
        if streams is None:
            streams = np.zeros(len(values), np.int64)
        _accumulate(
            np.array(values, np.float64, order="C"),
            times // self.bin_width,
            streams,
            self.moments,
            self.non_finite,
            self.products,
            self.pair_sums,
            self.pairs,
            self.history,
            self.seen,
        )

    def advance(self, end: int) -> None:
        """Make room for times up to `end`. Series with the same end have the same bins."""
        self.end = max(self.end, end)
        while self.end > BINS * self.bin_width:
            self.bin_width *= 2
            for sums in (self.moments, self.non_finite, self.products, self.pair_sums, self.pairs):
                half = len(sums) // 2
                sums[:half] = sums[0::2] + sums[1::2]
                sums[half:] = 0

    def segments_until(self, time: int) -> int:
        """The number of segments that begin before `time`."""
        return -(-time // (self.bin_width * BINS_PER_SEGMENT))

    def get_state(self) -> dict[str, Any]:
        return {name: copy(value) for name, value in vars(self).items()}

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update({name: copy(state[name]) for name in vars(self)})


class Window:
    """A series from the start of one segment until now."""

    def __init__(self, series: Series, first_segment: int) -> None:
        self.series = series
        self.first_segment = first_segment
        self._segments = slice(first_segment, series.segments_until(series.end))
        bins = slice(first_segment * BINS_PER_SEGMENT, -(-series.end // series.bin_width))
        self.moments = series.moments[bins]
        self.is_finite = not series.non_finite[bins].any()

        totals = self.moments.sum(axis=0)
        self.count = int(totals[COUNT, 0])
        self.followed_rows = float(series.pairs[self._segments, 0].sum())
        self.mean = totals[SUM] / max(self.count, 1)
        mean_square = totals[SQUARES] / max(self.count, 1)
        self.variance = mean_square - self.mean**2
        self.varies = self.variance > 1e-10 * mean_square  # anything less is rounding

    def groups(self, count: int) -> np.ndarray:
        """Moments [groups, 4, components] of consecutive parts, with squares about the mean."""
        count = min(count, len(self.moments))
        groups = np.add.reduceat(self.moments, np.arange(count) * len(self.moments) // count)
        groups[:, SQUARES] += self.mean * (self.mean * groups[:, COUNT] - 2 * groups[:, SUM])
        return groups

    def scales(self) -> np.ndarray:
        """Weights that turn components' covariances into the mean of their correlations."""
        weights = np.zeros(len(self.variance))
        weights[self.varies] = 1 / (self.variance[self.varies] * self.varies.sum())
        return weights

    def autocovariance(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sum of the components' autocovariances, on the grid of lags.

        Also returns each segment's share [segments, lags] in the error of that sum, given that
        `scales` divide by variances that come from the same data.
        """
        products = self.series.products[self._segments]
        sums = self.series.pair_sums[self._segments]
        pairs = self.series.pairs[self._segments]
        mean = self.mean
        total_pairs = pairs.sum(axis=0)
        per_pair = 1 / np.maximum(total_pairs, 1)

        by_component = products.sum(axis=0) - mean[:, None] * sums.sum(axis=0)
        by_component += np.outer(mean**2, total_pairs)
        by_component *= np.outer(scales, per_pair)
        by_segment = scales @ products - (scales * mean) @ sums + (scales @ mean**2) * pairs
        by_segment *= per_pair

        squares = products[:, :, 0] - mean * sums[:, :, 0] + np.outer(pairs[:, 0], mean**2)
        share_of_variance = squares / np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
        errors = by_segment - share_of_variance @ by_component
        stitched = stitch(np.vstack([by_component.sum(axis=0), errors]))
        return stitched[0], stitched[1:]

    def neighbour_covariance(self) -> np.ndarray:
        """Each component's autocovariance at lag 1."""
        series, segments = self.series, self._segments
        products = series.products[segments, :, 1].sum(axis=0)
        sums = series.pair_sums[segments, :, 1].sum(axis=0)
        return (products - self.mean * sums) / series.pairs[segments, 1].sum() + self.mean**2


@kernel()
def _accumulate(
    values: np.ndarray,
    bins: np.ndarray,
    streams: np.ndarray,
    moments: np.ndarray,
    non_finite: np.ndarray,
    products: np.ndarray,
    pair_sums: np.ndarray,
    pairs: np.ndarray,
    history: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Add each row of `values`, which is used up, to the arrays of a Series.

    A level's history runs from new to old and is written twice, one lap apart, so that its last
    128 values are always one contiguous slice.
    """
    components = values.shape[1]
    for row in range(len(values)):
        bin_, stream = bins[row], streams[row]
        for component in range(components):
            if not abs(values[row, component]) < _LARGEST:
                values[row, component] = 0.0
                non_finite[bin_] += 1
            moments[bin_, COUNT, component] += 1
            moments[bin_, SUM, component] += values[row, component]
            moments[bin_, SQUARES, component] += values[row, component] ** 2
        if stream >= len(seen):
            continue

        segment = bin_ // BINS_PER_SEGMENT
        for level in range(LEVELS):
            head = LAGS_PER_LEVEL - 1 - seen[stream, level] % LAGS_PER_LEVEL
            seen[stream, level] += 1
            known = min(seen[stream, level], LAGS_PER_LEVEL)
            completes_a_mean = seen[stream, level] % COARSENING == 0
            counts = pairs[segment, level * LAGS_PER_LEVEL :]
            for lag in range(known):
                counts[lag] += 1
            for component in range(components):
                value = values[row, component]
                past = history[stream, level, component, head:]
                past[0] = past[LAGS_PER_LEVEL] = value
                product = products[segment, component, level * LAGS_PER_LEVEL :]
                pair_sum = pair_sums[segment, component, level * LAGS_PER_LEVEL :]
                for lag in range(known):
                    product[lag] += value * past[lag]
                    pair_sum[lag] += value + past[lag]
                if level == 0 and known > 1:
                    moments[bin_, SQUARED_STEPS, component] += (value - past[1]) ** 2
                if completes_a_mean:
                    total = 0.0
                    for lag in range(COARSENING):
                        total += past[lag]
                    values[row, component] = total / COARSENING
            if not completes_a_mean:
                break
