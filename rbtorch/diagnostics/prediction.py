"""What theory expects of a buffer's batches, given only the autocorrelation of its input."""

import math

import numpy as np

from rbtorch import theory
from rbtorch.diagnostics.drawn_batches import RecentBatches
from rbtorch.diagnostics.estimators.lag_grid import LAGS, to_dense, weights_on_grid
from rbtorch.diagnostics.recording import Recording
from rbtorch.theory.covariance import variance_weights

_FILL_STEP = 1.02
_EXACT_FILL = 2000
_PAIRS_IN_A_BATCH = 2**16
_PAIRS_AT_A_LAG = 2**14


class Predictor:
    """Uses the sampler's stated ages, or else Theorem 1 with the time differences really drawn."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._buffer = recording, recording.buffer
        self._weights_for: tuple | None = None
        self._weights = np.zeros(len(LAGS))

    @property
    def _recent(self) -> RecentBatches:
        return self._recording.recent

    def ages(self) -> theory.AgeDistribution | None:
        return self._buffer.sampler.age_distribution(self._fill(), self._recent.batch_size)

    def variance_weights(self) -> np.ndarray | None:
        """The `w` on the grid of lags with `C_Y(0) = w @ C_Z`; None if no formula applies."""
        buffer, recent = self._buffer, self._recent
        if not buffer.sampler.ignores_data or not len(recent):
            return None
        settings = (self._fill(), recent.batch_size, repr(buffer.sampler), buffer.sampler.metrics())
        if settings == self._weights_for:
            return self._weights
        length = min(-(-len(buffer) // buffer.num_envs), int(LAGS[-1]))
        ages = self.ages()
        if ages is None:
            weights = np.bincount(self._steps_apart(0, _PAIRS_IN_A_BATCH), minlength=1)
            weights = weights * (1 - 1 / recent.batch_size) / _PAIRS_IN_A_BATCH
            weights[0] += 1 / recent.batch_size
            return weights_on_grid(weights)
        self._weights = weights_on_grid(variance_weights(ages, buffer.num_envs, length))
        self._weights_for = settings
        return self._weights

    def between_batches(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """`C_Y` at `lags` of 1 or more batches, for `C_Z` on the grid.

        A result that rests on measured time differences ends where the recent batches do.
        """
        buffer, recent = self._buffer, self._recent
        ages = self.ages()
        if ages is None or not buffer.sampler.independent_batches:
            dense = np.append(to_dense(values), 0)
            known = lags[lags <= len(recent) // 2]
            samples = (self._steps_apart(int(lag), _PAIRS_AT_A_LAG) for lag in known)
            sums = [dense[np.minimum(apart, len(dense) - 1)].sum() for apart in samples]
            return np.array(sums) / _PAIRS_AT_A_LAG

        # Batches may come in bursts, so each pair of them goes by its own number of steps.
        mean_steps = lags * recent.rows_between / buffer.num_envs
        longest_wait = np.diff(recent.written).max(initial=0) / buffer.num_envs
        grid = LAGS[: np.searchsorted(LAGS, mean_steps[-1] + longest_wait) + 1]
        on_grid = theory.batch_autocovariance(
            to_dense(values), lags=grid, ages=ages, num_envs=buffer.num_envs, distinct=True
        )
        covariances = np.interp(mean_steps, grid, on_grid)
        for index, lag in enumerate(lags[lags <= len(recent) // 2]):
            steps = (recent.written[lag:] - recent.written[:-lag]) / buffer.num_envs
            covariances[index] = np.interp(steps, grid, on_grid).mean()
        return covariances

    def _steps_apart(self, lag: int, pairs: int) -> np.ndarray:
        """The steps between those sampled pairs of rows that come from one environment."""
        rows_apart = np.abs(self._recent.time_differences(lag, pairs))
        steps, other_stream = np.divmod(rows_apart, self._buffer.num_envs)
        return steps[(other_stream == 0) & (steps < LAGS[-1])]

    def _fill(self) -> int:
        """The rows stored, rounded by up to 2% in a filling buffer so that weights are reused."""
        size = len(self._buffer)
        if size <= max(_EXACT_FILL, self._recent.batch_size * 2) or size == self._buffer.capacity:
            return size
        return int(_FILL_STEP ** math.floor(math.log(size, _FILL_STEP)))
