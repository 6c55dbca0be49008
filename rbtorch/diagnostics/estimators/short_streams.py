"""The data noise of a stream that spans too few correlation times to be cut into enough blocks.

Means of short blocks are taken to lose their correlation exponentially. Two lags then give the
whole curve, far more precisely than a handful of long blocks could.
"""

import numpy as np

from rbtorch.diagnostics.estimators.blocks import Rows, chained, sums_by

_BLOCKS, _FEWEST_A_CHAIN = 256, 16


def extrapolated_noise(values: np.ndarray, rows: Rows, shares: np.ndarray) -> np.ndarray | None:
    """Each component's variance of `shares @ values` over re-collections; None if too short."""
    labels, chains = chained(rows, max(len(values) // _BLOCKS, 2))
    if len(chains) < _FEWEST_A_CHAIN * len(np.unique(chains)):
        return None
    order, sizes = np.argsort(chains, kind="stable"), np.bincount(labels)
    means = (sums_by(labels, np.ones(len(values)), values, len(sizes)) / sizes[:, None])[order]
    means -= means.mean(axis=0)
    chains, shares = chains[order], np.bincount(labels, shares)[order]
    lags = np.abs(np.arange(len(chains)) - np.arange(len(chains))[:, None])
    is_pair = chains == chains[:, None]
    weights = np.bincount(lags[is_pair], np.outer(shares, shares)[is_pair])
    counts = np.bincount(lags[is_pair]) / len(chains) ** 2
    # Differences, unlike products, do not depend on the mean, which is poorly known.
    one, two = (
        ((means[lag:] - means[:-lag])[chains[lag:] == chains[:-lag]] ** 2).mean(axis=0) / 2
        for lag in (1, 2)
    )
    spread, of_mean = (means**2).mean(axis=0), 0.0
    for _ in range(3):  # The spread lacks the variance of its own mean, which the curve gives.
        variance = spread + of_mean
        first = np.maximum(variance - one, 0)
        decay = np.clip((variance - two) / np.where(first > 0, first, np.inf), 0, 1)
        covariances = np.vstack([variance, first * decay ** np.arange(len(weights) - 1)[:, None]])
        of_mean = counts @ covariances
    return weights @ covariances
