"""Whether environments are independent, as estimating noise from their differences assumes.

`streams` are the latest values of a signal, `[steps, envs, components]`.
"""

import numpy as np
from scipy import sparse

from rbtorch.diagnostics.estimators.blocks import Rows

# Two streams repeat each other if they differ by less than this share of their own variance.
_ALIKE = 0.02
_PROJECTIONS, _NEIGHBOURS = 16, 8
# Among many environments a few agree by chance, which hardly changes the noise.
_FEWEST_COPIES = 1.1


def repeat_groups(streams: np.ndarray) -> np.ndarray | None:
    """Each environment's group of those that repeat each other; None if they all differ."""
    steps, envs, components = streams.shape
    scaled = streams / (streams.std(axis=(0, 1)) + np.finfo(np.float32).tiny)
    variance = scaled.var(axis=0).mean(axis=1)
    signs = np.random.default_rng(0).choice(
        np.array([-1, 1], np.float32), (steps * components, _PROJECTIONS)
    )
    points = (scaled - scaled.mean(axis=(0, 1))).swapaxes(0, 1).reshape(envs, -1) @ signs
    # Twins lie close in any one projection, which spares comparing all pairs.
    order = np.argsort(points[:, 0])
    first = np.repeat(np.arange(envs), _NEIGHBOURS)
    second = np.minimum(first + np.tile(np.arange(_NEIGHBOURS) + 1, envs), envs - 1)
    first, second = order[first], order[second]
    distance = ((points[first] - points[second]) ** 2).mean(axis=1) / (steps * components)
    is_twin = distance < _ALIKE * np.minimum(variance[first], variance[second])
    links = sparse.coo_array((is_twin[is_twin], (first[is_twin], second[is_twin])), (envs, envs))
    groups = sparse.csgraph.connected_components(links, directed=False)[1]
    return groups if np.bincount(groups)[groups].mean() >= _FEWEST_COPIES else None


def move_together(streams: np.ndarray, episodes: np.ndarray) -> bool:
    """Whether the mean over environments moves more from step to step than independence allows."""
    steps = np.diff(streams, axis=0)
    steps -= steps.mean(axis=(0, 1))
    # Environments that share a time limit are reset together, which is no shock.
    steps[np.diff(episodes, axis=0) != 0] = 0
    alone, summed = (steps**2).sum(axis=(0, 1)), (steps.sum(axis=1) ** 2).sum(axis=0)
    ratios = summed[alone > 0] / alone[alone > 0]
    return bool(len(ratios) and ratios.mean() > 1 + 5 * np.sqrt(2 / len(steps)))


def merged(rows: Rows, groups: np.ndarray | None) -> Rows:
    """The rows with each group as one environment, so that its copies fall in the same blocks."""
    if groups is None:
        return rows
    newest = np.zeros(len(groups), rows.episodes.dtype)
    newest[rows.envs] = rows.episodes
    return Rows(groups[rows.envs].astype(rows.envs.dtype), newest[rows.envs] - rows.episodes)
