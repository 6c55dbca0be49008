"""The autocorrelation of an input stream, and what follows from it alone."""

import math

import numpy as np
from scipy import fft, special

from rbtorch.diagnostics.estimators.intervals import Estimate, effective_size, margin
from rbtorch.diagnostics.estimators.lag_grid import AREA, LAGS, fade, to_dense
from rbtorch.diagnostics.estimators.moments import Window
from rbtorch.diagnostics.estimators.noise_cutoff import find_cutoff

#: A window must span this many correlation times for the correlation to count as known.
MIN_CORRELATION_TIMES = 50
_SPECTRAL_TAPER = fade(LAGS, 2**14)
# What the cutoff and the rounding of the fill may hide, as a share of a batch's variance.
_HIDDEN_ERROR = 0.02


class Correlation:
    """The mean autocorrelation of a window's varying components, on the grid of lags.

    `raw` is the estimate at every lag. `values` fades to 0 from `cutoff` on, where only noise
    is left. `time` is the area under `values`. Both leave out `slow_share`, the share of the
    variance that changes too slowly for the window to show its end.
    """

    def __init__(self, window: Window, batch_size: int) -> None:
        self.rows = window.count
        raw, errors = window.autocovariance(window.scales())
        # Lag 0 differs from 1 only when some environments are not followed.
        variance = raw[0] if raw[0] > 0 else math.nan
        raw, self._errors = raw / variance, errors / variance

        longest = min(self.rows / 20, self.rows / window.series.streams / 4)
        self.cutoff, self._has_decayed, self.slow_share = find_cutoff(
            raw, self._errors, longest, window.followed_rows, batch_size
        )
        self._taper = fade(LAGS, self.cutoff)

        # Subtracting the window's own mean took that mean's variance from every covariance.
        area = max(AREA @ (raw * self._taper), 0)
        self.variance_of_mean = area / (self.rows - AREA @ self._taper)
        self.raw = (raw + self.variance_of_mean) / (1 + self.variance_of_mean)
        self.values = self.raw * self._taper

        time = max(float(AREA @ self.values), 0.0)
        spread = margin(self._errors @ (AREA * self._taper))
        # Short segments depend on each other and understate the error. Bartlett's formula, for
        # independent Gaussian components, is a floor under it.
        terms = window.followed_rows * window.varies.sum()
        floor = 1.96 * time * math.sqrt(2 * (self._taper**2 @ AREA - 1) / terms)
        self._widening = floor / spread if floor > spread > 0 else 1.0
        spread *= self._widening
        # An estimate that is too short also has too small an error, so the interval leans long.
        lean = float(special.exprel(min(spread / max(time, 1), 2)))
        self._widening *= lean
        self.time = Estimate(time, max(time - spread, 0.0), time + spread * lean)

    @property
    def is_known(self) -> bool:
        return self._has_decayed and self.rows >= MIN_CORRELATION_TIMES * self.time.value

    def effective_batch_size(self, weights: np.ndarray, *, every_lag: bool = False) -> Estimate:
        """`K_eff` for a sampler under which a batch's variance is `weights @ C_Z`.

        A window of many buffer lengths can afford `every_lag`, with no cutoff to trust.
        """
        if every_lag:
            return effective_size(weights @ self.raw, margin(self._errors @ weights))
        weights = weights * self._taper
        variance = weights @ self.raw + self.slow_share
        spread = margin(self._errors @ weights) * self._widening
        return effective_size(
            variance, math.hypot(spread, self.slow_share, _HIDDEN_ERROR * variance)
        )

    def dominant_period(self) -> float:
        """The steps in the strongest cycle, or NaN if no peak of the spectrum stands out."""
        frequencies, power = spectrum(self.values)
        # A peak must rise above the trough on its slow side by more than noise could lift it.
        noise = math.sqrt(3 * self.cutoff / self.rows)
        trough = np.maximum(np.minimum.accumulate(power), 0)
        stands_out = power > trough * max(1.5, math.exp(5 * noise))
        # The cutoff puts ripples beside a slow part's peak, of up to a tenth of its height.
        stands_out &= (power > 1.5) & (power - trough > 0.15 * power.max())
        if not stands_out.any():
            return math.nan
        return float(1 / frequencies[np.argmax(np.where(stands_out, power, 0))])


def spectrum(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a step, from 0 to 1/2, and the power at each."""
    dense = to_dense(values * _SPECTRAL_TAPER)
    size = max(2048, 2 ** math.ceil(math.log2(2 * len(dense))))
    return fft.rfftfreq(size), 2 * fft.rfft(dense, size).real - dense[0]
