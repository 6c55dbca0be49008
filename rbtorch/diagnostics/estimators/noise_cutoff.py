"""Where an estimated autocorrelation ends, and only noise is left."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rbtorch.diagnostics.estimators.lag_grid import AREA, LAGS, fade

# Each lag's band reaches to about twice that lag, so that it spans a zero of any oscillation.
_BAND_ENDS = np.searchsorted(LAGS, 2 * LAGS + 4, side="right")
_FALSE_TAILS = 0.002
# A tail counts only if it adds more than this share to the variance of a batch.
_TOLERATED_TAIL = 0.03
# Small batches are judged as this size, so that they do not cut the correlation time short.
_SMALLEST_BATCH = 32
# A plateau below this height is a slow part beside the correlation, not the correlation itself.
_LOW_PLATEAU = 0.02


class Cutoff(NamedTuple):
    lag: int
    #: False if the correlation goes on past the longest lag that the data can show.
    has_decayed: bool = True
    #: The height of a low tail that does so. It is left out of `lag` and `has_decayed`.
    slow_share: float = 0.0


def find_cutoff(
    values: np.ndarray, errors: np.ndarray, longest: float, rows: float, batch_size: int
) -> Cutoff:
    """The end of an autocorrelation from `rows` rows, looking no further than lag `longest`."""
    harmless = _TOLERATED_TAIL / max(batch_size, _SMALLEST_BATCH)
    noise = (errors**2).sum(axis=0) * len(errors) / max(len(errors) - 1, 1)
    lag, has_decayed = _by_height(values, noise + harmless**2 / 2, longest)
    if lag > longest / 4:
        # A low tail that sinks into the noise only this late has not shown its end either.
        height = _height(values, lag / 4, lag)
        if 0 < height < _LOW_PLATEAU:
            fast_lag, _ = _by_height(values, noise + 2 * height**2, longest)
            if 8 * fast_lag < lag:
                return Cutoff(fast_lag, slow_share=max(_height(values, fast_lag, lag), height))
    return _by_area(lag, values, longest, rows, harmless) if has_decayed else Cutoff(lag, False)


def _height(values: np.ndarray, first: float, last: float) -> float:
    return float(values[np.searchsorted(LAGS, first) : np.searchsorted(LAGS, last) + 1].mean())


def _by_height(values: np.ndarray, noise: np.ndarray, longest: float) -> tuple[int, bool]:
    """The lag from which single `values` are noise, and whether it is no more than `longest`.

    It looks at the size of the correlation over whole bands of lags, not for its first zero, so
    an oscillation or a late echo is kept.
    """
    candidates = max(int(np.searchsorted(LAGS, longest, side="right")), 2)

    def over_bands(terms: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(terms)])
        return running[_BAND_ENDS[:candidates]] - running[:candidates]

    signal, noise = over_bands(values**2), over_bands(noise)
    last_loud = np.flatnonzero(signal > 10 * noise).max(initial=0)
    quiet = np.flatnonzero(signal <= 2 * noise)
    quiet = quiet[quiet > last_loud]
    if len(quiet):
        return int(LAGS[quiet[0]]), True
    # A cycle that never dies is harmless, since it has no area. A plateau is not.
    last_band = values[candidates - 1 : _BAND_ENDS[candidates - 1]]
    is_plateau = last_band.mean() > 0.7 * np.sqrt((last_band**2).mean())
    return int(LAGS[candidates - 1]), not (is_plateau and signal[-1] > 4 * noise[-1])


def _by_area(lag: int, values: np.ndarray, longest: float, rows: float, harmless: float) -> Cutoff:
    """`lag`, moved past a tail that is too low to see at any one lag but has much area.

    A slow part with a twentieth of the variance caps `K_eff` at 20, so it must not be missed.
    Without a tail, the area up to a later lag is that up to `lag` times a chi-square.
    """
    doublings = int(np.log2(max(longest / lag, 1)))
    if doublings == 0:
        return Cutoff(lag)
    lags = lag * (longest / lag) ** (np.arange(doublings + 1) / doublings)
    reach = slice(np.searchsorted(LAGS, 2 * longest))
    tapers = fade(LAGS[reach], lags[:, None])
    widths = tapers @ AREA[reach]
    areas = tapers @ (AREA * values)[reach] / (1 - widths / rows)
    degrees = rows / (tapers**2 @ AREA[reach])
    noise = special.chdtri(degrees, _FALSE_TAILS) / degrees - 1

    end = 0
    for later in range(1, len(lags)):
        gain = areas[later] - areas[end]
        matters = gain > harmless * (widths[later] - widths[end])
        if matters and gain > noise[later] * max(areas[end], 1):
            end = later
    if end == 0:
        return Cutoff(lag)
    # Even a level tail takes two doublings to stand out of the noise again.
    if end + 2 <= doublings:
        return Cutoff(int(lags[end + 1]))
    return Cutoff(lag, slow_share=float((areas[end] - areas[0]) / (widths[end] - widths[0])))
