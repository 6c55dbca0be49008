"""Where an estimated autocorrelation ends, and only noise is left."""

from typing import NamedTuple

import numpy as np
from scipy import special

from rbtorch.diagnostics.lags import AREA, LAGS, fade

# Each lag's band reaches to about twice that lag, so that it spans a zero of any oscillation.
_BAND_ENDS = np.searchsorted(LAGS, 2 * LAGS + 4, side="right")
_FALSE_TAILS = 0.002
# A tail counts only if it adds more than this share to the variance of a batch.
_TOLERATED_TAIL = 0.03


class Cutoff(NamedTuple):
    lag: int
    #: False if the correlation goes on past the longest lag that the data can show.
    has_decayed: bool
    #: The height of a low tail that does so. It is left out of `lag` and `has_decayed`.
    slow_share: float = 0.0


def by_height(values: np.ndarray, errors: np.ndarray, longest: float) -> Cutoff:
    """The lag from which single `values` are noise.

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
        return Cutoff(int(LAGS[quiet[0]]), True)
    # A cycle that never dies is harmless, since it has no area. A plateau is not.
    last_band = values[candidates - 1 : _BAND_ENDS[candidates - 1]]
    is_plateau = last_band.mean() > 0.7 * np.sqrt((last_band**2).mean())
    return Cutoff(int(LAGS[candidates - 1]), not (is_plateau and signal[-1] > 4 * noise[-1]))


def with_tail(
    cutoff: Cutoff, values: np.ndarray, longest: float, rows: float, batch_size: int
) -> Cutoff:
    """`cutoff`, moved past a tail that is too low to see at any one lag but has much area.

    A slow part with a twentieth of the variance caps `K_eff` at 20, so it must not be missed.
    Without a tail, the area up to a later lag is that up to `cutoff` times a chi-square.
    """
    doublings = int(np.log2(max(longest / cutoff.lag, 1)))
    if doublings == 0:
        return cutoff
    lags = cutoff.lag * (longest / cutoff.lag) ** (np.arange(doublings + 1) / doublings)
    reach = slice(np.searchsorted(LAGS, 2 * longest))
    tapers = fade(LAGS[reach], lags[:, None])
    widths = tapers @ AREA[reach]
    areas = tapers @ (AREA * values)[reach] / (1 - widths / rows)
    degrees = rows / (tapers**2 @ AREA[reach])
    noise = special.chdtri(degrees, _FALSE_TAILS) / degrees - 1

    end = 0
    for later in range(1, len(lags)):
        gain = areas[later] - areas[end]
        matters = gain * batch_size > _TOLERATED_TAIL * (widths[later] - widths[end])
        if matters and gain > noise[later] * max(areas[end], 1):
            end = later
    if end == 0:
        return cutoff
    # Even a level tail takes two doublings to stand out of the noise again.
    if end + 2 <= doublings:
        return Cutoff(int(lags[end + 1]), True)
    return cutoff._replace(slow_share=(areas[end] - areas[0]) / (widths[end] - widths[0]))
