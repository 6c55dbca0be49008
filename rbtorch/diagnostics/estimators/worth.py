"""What a batch is worth while the policy learns, from one run.

Were the data collected again with the same policies, and the batch drawn again, its mean would
vary by `data noise + sampling noise`. Worth is the variance of one drawn row over that sum.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rbtorch.diagnostics.estimators import blocks as cutting
from rbtorch.diagnostics.estimators.blocks import Blocks, Rows, sums_by
from rbtorch.diagnostics.estimators.intervals import SMALLEST_MARGIN, Estimate
from rbtorch.diagnostics.estimators.short_streams import extrapolated_noise

_MOST_BLOCKS = 256
# A buffer that holds fewer blocks than this is also tried on the rows that came before it.
_WANTED_BLOCKS = 20
_MOST_PLACES = 16
_FEW_BLOCKS = 16
# How far the data noise may be off beyond chance, as a factor: a drift as quick as a block counts
# as noise, and a correlation longer than a block is missed.
_TOO_HIGH, _TOO_LOW = 1.5, 1.2
# The same for rows from before the buffer's, which earlier policies collected.
_BORROWED = 1.3
# Neighbours share their trends, which makes the sum of their noise this many times less certain.
_OVERLAP = 1.5


class Law(NamedTuple):
    """How a batch is drawn from the newest rows, each array oldest first."""

    #: Each row's expected share of a batch.
    shares: np.ndarray
    #: Rows that are drawn from together, and each row's part in its band's sampling noise.
    bands: np.ndarray
    noise_weights: np.ndarray
    #: Whether the shares belong to these very rows, as priorities do, rather than to their ages.
    follows_data: bool = False
    #: Whether the draws are only assumed to be independent.
    is_assumed: bool = False


class Noise(NamedTuple):
    """The two parts of a batch mean's variance, in units of the variance of one row."""

    sampling: float = math.nan
    data: Estimate = Estimate()
    #: Half the 95% interval of `sampling`, on a log scale.
    sampling_margin: float = 0.0

    @property
    def worth(self) -> Estimate:
        factor = math.exp(max(self.sampling_margin, SMALLEST_MARGIN))
        samplings = self.sampling, self.sampling / factor, min(self.sampling * factor, 1)
        value, low, high = (s * (1 - d) + d for s, d in zip(samplings, self.data, strict=True))
        if not value > 1e-12:
            return Estimate()
        return Estimate(1 / value, 1 / max(high, value), 1 / max(low, value / 100))

    @property
    def data_share(self) -> float:
        return self.data.value * self.worth.value


def batch_noise(values: np.ndarray, rows: Rows, law: Law) -> Noise:
    """For a signal [rows, components], which may reach back further than the law does."""
    count, stored = len(values), len(law.shares)
    if count < 2 or not 0 < np.ptp(values) < np.inf:
        return Noise()
    values = values - values[-stored:].mean(axis=0, dtype=float)
    by_episode = cutting.has_episodes(rows)
    length, is_long_enough = -(-count // _MOST_BLOCKS), True
    if not by_episode:
        length, is_long_enough = cutting.outlasting_length(rows, values)
    blocks = cutting.cut(rows, length, by_episode=by_episode)
    means = blocks.means(values)
    if law.follows_data:
        weights = np.concatenate([np.full(count - stored, 1 / stored), law.shares])
        means = sums_by(blocks.labels, weights, values, len(blocks))
        means /= np.bincount(blocks.labels, weights)[:, None]
    trend = blocks.trend @ means
    trend_variance = blocks.trend_noise[:, None] * (means - trend) ** 2

    spread, sampling = np.zeros((2, values.shape[1]))
    parts, used = np.zeros_like(means), np.zeros(len(blocks))
    places = _places(blocks, law)
    for back in places:
        window = slice(count - back - stored, count - back)
        signal, labels = values[window], blocks.labels[window]
        squares = signal * signal
        spread += law.shares @ squares - (law.shares @ signal) ** 2
        sampling += law.noise_weights @ squares - _between_bands(law, signal)
        shares = np.bincount(labels, law.shares, len(blocks))[:, None]
        errors = sums_by(labels, law.shares, signal, len(blocks)) - shares * trend
        parts += errors**2 - shares**2 * trend_variance
        used += shares[:, 0] ** 2

    data = np.maximum(parts.sum(axis=0), 0)
    varies = spread + data > 1e-10 * len(places) * (values * values).mean(axis=0)
    if not varies.any():
        return Noise()
    scales = varies / np.where(varies, spread + data, 1) / varies.sum()
    noise = data_noise(parts @ (scales * (data > 0)), used)
    if not by_episode and len(blocks) <= _FEW_BLOCKS and count == stored:
        data = extrapolated_noise(values[:, varies], rows, law.shares)
        if data is not None:
            noise = _sharpened(noise, data / (spread[varies] + data), len(blocks))
    if len(places) > 1:
        noise = Estimate(noise.value, noise.low / _BORROWED, min(noise.high * _BORROWED, 1))
    if not is_long_enough:  # The correlation may outlast all the rows.
        noise = noise._replace(high=1.0)
    # `Noise` takes the sampling noise as it would be with no data noise.
    return Noise(max(sampling @ scales, 0) / max(1 - noise.value, 1e-9), noise)


def _sharpened(noise: Estimate, extrapolated: np.ndarray, blocks: int) -> Estimate:
    """The extrapolated value, unless the blocks contradict it, as they do if the stream drifts."""
    degrees = max(blocks - 2, 1) * len(extrapolated) / _OVERLAP
    highest = noise.value * _TOO_LOW * math.exp(2 * math.sqrt(2 / degrees))
    value = float(extrapolated.mean())
    return noise._replace(value=value) if noise.low <= value <= min(noise.high, highest) else noise


def data_noise(parts: np.ndarray, weights: np.ndarray) -> Estimate:
    """The sum of the blocks' `parts`, with its interval. `weights` are their expected sizes."""
    total, weights = float(np.clip(parts.sum(), 0, 1)), weights / weights.sum()
    blocks = 1 / (weights @ weights)
    if blocks < 2:
        return Estimate(total, 0.0, 1.0)
    error = math.sqrt(_OVERLAP * ((parts - weights * total) ** 2).sum() * blocks / (blocks - 1))
    # Parts that happen to be alike must not promise more than so few blocks can give.
    degrees = 2 * (blocks - 1) / _OVERLAP
    low, high = total * degrees / special.chdtri(degrees, [0.025, 0.975])
    low, high = min(low, total**2 / (total + 2 * error or 1)), max(high, total + 3 * error)
    return Estimate(total, float(low / _TOO_HIGH), float(min(high * _TOO_LOW, 1)))


def _places(blocks: Blocks, law: Law) -> np.ndarray:
    """How many rows back the buffer is imagined to have stood, from 0 on."""
    count, stored = len(blocks.labels), len(law.shares)
    width = 2 * law.shares @ np.arange(stored)[::-1] + 1
    # Labels count back from the newest row.
    wanted = count - np.argmax(blocks.labels < _WANTED_BLOCKS)
    furthest = int(min(wanted - width, count - stored))
    if furthest <= 0:
        return np.zeros(1, int)
    places = min(math.ceil(2 * furthest / width) + 1, _MOST_PLACES)
    return np.linspace(0, furthest, places).astype(int)


def _between_bands(law: Law, signal: np.ndarray) -> np.ndarray:
    totals = np.bincount(law.bands, law.noise_weights)
    sums = sums_by(law.bands, law.noise_weights, signal, len(totals))
    return 1 / np.where(totals > 0, totals, 1) @ sums**2
