"""The noise of a signal that can be had only as means over batches, as a gradient can."""

from typing import NamedTuple

import numpy as np

from rbtorch.diagnostics.estimators.blocks import Blocks
from rbtorch.diagnostics.estimators.worth import Noise, data_noise

_MARGIN_OF_FEW_BATCHES = 0.5


class BlockSample(NamedTuple):
    """What some equal batches from one block showed."""

    mean: np.ndarray
    #: The variance of the block's rows, and that of `mean` as an estimate of the block's own.
    row_variance: float
    error: float

    @classmethod
    def of(cls, means: np.ndarray, batch_size: int, rows: float) -> "BlockSample":
        """From the `means` of batches that share no row, of `rows`; infinite with replacement."""
        mean = means.mean(axis=0)
        variance = ((means - mean) ** 2).sum() / max(len(means) - 1, 1)
        unread = 1 - len(means) * batch_size / rows
        return cls(mean, variance * batch_size * (1 - 1 / rows), variance / len(means) * unread)


class Signal(NamedTuple):
    noise: Noise = Noise()
    #: The batch size at which the sampling noise is as large as the mean (McCandlish et al., 2018).
    noise_scale: float = np.nan
    #: Whether the mean was lost in the noise, so that the true scale may be far larger.
    scale_is_a_floor: bool = False


def signal_noise(
    samples: list[BlockSample],
    blocks: Blocks,
    shares: np.ndarray,
    sampling: float,
    banded: bool,
    between_batches: float | None = None,
) -> Signal:
    """`sampling` is the sampler's noise for rows of unit variance, within blocks if `banded`.

    A measured variance `between_batches` takes its place.
    """
    means, row_variances, errors = (np.array(each) for each in zip(*samples, strict=True))
    mean = shares @ means
    within = shares @ row_variances
    between = shares @ ((means - mean) ** 2).sum(axis=1) - (shares * (1 - shares)) @ errors
    spread = within + max(between, 0)
    if not 1e-12 * (mean @ mean) < spread < np.inf:
        return Signal()
    distances = ((means - blocks.trend @ means) ** 2).sum(axis=1)
    parts = shares**2 * (1 - blocks.trend_noise) * (distances - errors - blocks.trend**2 @ errors)
    variance = spread + max(parts.sum(), 0)
    noise = Noise(
        sampling * (within / spread if banded else 1), data_noise(parts / variance, shares**2)
    )
    if between_batches is not None:
        noise = Noise(min(between_batches / spread, 1), noise.data, _MARGIN_OF_FEW_BATCHES)
    error = shares**2 @ errors
    square = mean @ mean - error
    # A mean that is smaller than its own error cannot be told from 0.
    floor = max(error / 2, 1e-12 * spread)
    return Signal(noise, spread / max(square, floor), bool(square < floor))
