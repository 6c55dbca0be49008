"""The grid of lags on which every autocorrelation is held: dense at first, then ever coarser.

Level 0 correlates single values at lags 0 to 127. Each later level does the same with means of
8 values of the level below, so 576 numbers describe half a million lags. Averaging keeps the area
under the autocorrelation, which is what the variance of a batch depends on.

Run folders and checkpoints hold values on this grid, so it is part of their format.
"""

import numpy as np
from scipy import sparse

LEVELS = 5
LAGS_PER_LEVEL = 128
COARSENING = 8


def _grid() -> np.ndarray:
    unseen = np.arange(LAGS_PER_LEVEL // COARSENING, LAGS_PER_LEVEL)
    coarser = [unseen * COARSENING**level for level in range(1, LEVELS)]
    return np.concatenate([np.arange(LAGS_PER_LEVEL), *coarser])


LAGS = _grid()


def fade(lags: np.ndarray, start: float | np.ndarray) -> np.ndarray:
    """1 up to `start`, falling smoothly to 0 at twice that.

    A sharp edge would cut an oscillation in mid-swing and leave a false area under it.
    """
    return 0.5 + 0.5 * np.cos(np.pi * np.clip(lags / start - 1, 0, 1))


def _stitching() -> sparse.csr_array:
    """The map from all levels' lags to the grid. Each level fades into the next."""
    matrix = sparse.lil_array((len(LAGS), LEVELS * LAGS_PER_LEVEL))
    unclaimed = np.ones(len(LAGS))
    for level in range(LEVELS):
        place = LAGS / COARSENING**level
        share = unclaimed * fade(place, (LAGS_PER_LEVEL - 1) / 2)
        unclaimed -= share
        rows = np.flatnonzero(share > 1e-12)
        below, fraction = np.divmod(place[rows], 1)
        columns = level * LAGS_PER_LEVEL + below.astype(int)
        matrix[rows, columns] = share[rows] * (1 - fraction)
        matrix[rows, columns + 1] = share[rows] * fraction
    return matrix.tocsr()


_STITCHING = _stitching()


def stitch(by_level: np.ndarray) -> np.ndarray:
    """Values [..., levels × lags per level] as values on the grid."""
    return (_STITCHING @ by_level.T).T


def to_dense(values: np.ndarray) -> np.ndarray:
    """Values on the grid as values at every lag, up to the last that is not 0."""
    last = min(np.flatnonzero(values)[-1] + 1, len(LAGS) - 1)
    return np.interp(np.arange(LAGS[last]), LAGS, values)


def weights_on_grid(weights: np.ndarray) -> np.ndarray:
    """The `w` for which `w @ values` equals `weights @ to_dense(values)`."""
    result = np.zeros(len(LAGS))
    result[: min(len(weights), LAGS_PER_LEVEL)] = weights[:LAGS_PER_LEVEL]
    for level in range(1, LEVELS):
        width = COARSENING**level
        first = np.searchsorted(LAGS, width * LAGS_PER_LEVEL // COARSENING)
        span = weights[LAGS[first] : min(width * LAGS_PER_LEVEL, LAGS[-1])]
        cells = np.pad(span, (0, -len(span) % width)).reshape(-1, width)
        to_next = cells @ (np.arange(width) / width)
        result[first : first + len(cells)] += cells.sum(axis=1) - to_next
        result[first + 1 : first + 1 + len(cells)] += to_next
    return result


#: `AREA @ values` sums an autocorrelation over all lags, the negative ones too.
AREA = np.diff(LAGS, prepend=0) + np.diff(LAGS, append=LAGS[-1]).astype(float)
