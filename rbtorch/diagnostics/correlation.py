"""The autocorrelation of an input stream, and what follows from it alone."""

import math

import numpy as np
from scipy import fft

from rbtorch.diagnostics.estimate import Estimate, effective_size, margin
from rbtorch.diagnostics.lags import AREA, LAGS, fade, to_dense
from rbtorch.diagnostics.series import Window

#: A window must span this many correlation times for the correlation to count as known.
MIN_CORRELATION_TIMES = 50
_LONGEST_SPECTRAL_LAG = 2**14
# Each lag's band reaches to about twice that lag, so that it spans a zero of any oscillation.
_BAND_ENDS = np.searchsorted(LAGS, 2 * LAGS + 4, side="right")


class Correlation:
    """The mean autocorrelation of a window's varying components, on the grid of lags.

    `raw` is the estimate at every lag. `values` fades to 0 from `cutoff` on, where only noise
    is left. `time` is the area under `values`.
    """

    def __init__(self, window: Window) -> None:
        self.rows = window.count
        raw, errors = window.autocovariance(window.scales())
        # Lag 0 differs from 1 only when some environments are not followed.
        variance = raw[0] if raw[0] > 0 else math.nan
        raw, self._errors = raw / variance, errors / variance

        longest = min(self.rows / 20, self.rows / window.series.streams / 4)
        self.cutoff, self._has_decayed = _cutoff(raw, self._errors, longest)
        self._taper = fade(LAGS, self.cutoff)

        # Subtracting the window's own mean took that mean's variance from every covariance.
        area = max(AREA @ (raw * self._taper), 0)
        self.variance_of_mean = area / (self.rows - AREA @ self._taper)
        self.raw = (raw + self.variance_of_mean) / (1 + self.variance_of_mean)
        self.values = self.raw * self._taper

        time = max(float(AREA @ self.values), 0.0)
        spread = margin(self._errors @ (AREA * self._taper))
        self.time = Estimate(time, max(time - spread, 0.0), time + spread)

    @property
    def is_known(self) -> bool:
        return self._has_decayed and self.rows >= MIN_CORRELATION_TIMES * self.time.value

    def effective_batch_size(self, weights: np.ndarray, *, every_lag: bool = False) -> Estimate:
        """`K_eff` for a sampler under which a batch's variance is `weights @ C_Z`.

        A window of many buffer lengths can afford `every_lag`, with no cutoff to trust.
        """
        if not every_lag:
            weights = weights * self._taper
        return effective_size(weights @ self.raw, self._errors @ weights)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return spectrum(self.values)

    def dominant_period(self) -> float:
        """The steps in the strongest cycle, or NaN if no peak of the spectrum stands out."""
        frequencies, power = self.spectrum()
        # A peak must rise above the trough on its slow side by more than noise could lift it.
        noise = math.sqrt(3 * self.cutoff / self.rows)
        trough = np.maximum(np.minimum.accumulate(power), 0)
        stands_out = power > trough * max(1.5, math.exp(5 * noise))
        stands_out &= power > max(1.5, 0.05 * power.max())
        if not stands_out.any():
            return math.nan
        return float(1 / frequencies[np.argmax(np.where(stands_out, power, 0))])


def spectrum(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a step, from 0 to 1/2, and the power at each."""
    dense = to_dense(values * fade(LAGS, _LONGEST_SPECTRAL_LAG))
    size = max(2048, 2 ** math.ceil(math.log2(2 * len(dense))))
    return fft.rfftfreq(size), 2 * fft.rfft(dense, size).real - dense[0]


def _cutoff(values: np.ndarray, errors: np.ndarray, longest: float) -> tuple[int, bool]:
    """The lag from which `values` is noise, and whether that lag is no more than `longest`.

    It looks at the size of the correlation over whole bands of lags, not for its first zero, so
    an oscillation or a late echo is kept.
    """
    candidates = max(int(np.searchsorted(LAGS, longest, side="right")), 2)

    def over_bands(terms: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(terms)])
        return running[_BAND_ENDS[:candidates]] - running[:candidates]

    signal = over_bands(values**2)
    noise = over_bands((errors**2).sum(axis=0) * len(errors) / max(len(errors) - 1, 1))
    last_loud = np.flatnonzero(signal > 10 * noise).max(initial=0)
    quiet = np.flatnonzero(signal <= 2 * noise)
    quiet = quiet[quiet > last_loud]
    if len(quiet):
        return int(LAGS[quiet[0]]), True
    # A cycle that never dies is harmless, since it has no area. A plateau is not.
    last_band = values[candidates - 1 : _BAND_ENDS[candidates - 1]]
    is_plateau = last_band.mean() > 0.7 * np.sqrt((last_band**2).mean())
    return int(LAGS[candidates - 1]), not (is_plateau and signal[-1] > 4 * noise[-1])
