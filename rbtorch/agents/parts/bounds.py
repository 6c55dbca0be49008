"""Bounds of a Box that are so wide that they stand for none."""

import numpy as np
from gymnasium import Space, spaces


def missing_bounds(box: spaces.Box) -> tuple[np.ndarray, np.ndarray]:
    """Which components have no lower bound, and which no upper one.

    Some environments write "no bound" as the largest number of their dtype.
    """
    limit = 1e30
    if box.dtype.kind in "iu" and box.dtype.itemsize >= 4:
        limit = float(np.iinfo(box.dtype.name).max)
    return box.low.astype(np.float64) <= -limit, box.high.astype(np.float64) >= limit


def safe_to_sample(space: Space) -> Space:
    """`space`, or a stand-in where its own `sample` would overflow or give absurd numbers."""
    if isinstance(space, spaces.Dict):
        named = [(key, safe_to_sample(part)) for key, part in space.items()]
        return space if all(space[key] is part for key, part in named) else spaces.Dict(named)
    if isinstance(space, spaces.Tuple):
        parts = [safe_to_sample(part) for part in space]
        return space if all(space[i] is p for i, p in enumerate(parts)) else spaces.Tuple(parts)
    if not isinstance(space, spaces.Box):
        return space
    below, above = missing_bounds(space)
    below, above = below & space.bounded_below, above & space.bounded_above
    if not (below | above).any():
        return space
    low, high = space.low.copy(), space.high.copy()
    if space.dtype.kind == "f":
        low[below], high[above] = -np.inf, np.inf
    else:
        low[below], high[above] = low[below] // 4, np.maximum(high[above] // 4, low[above])
    return spaces.Box(low, high, space.shape, space.dtype.type)
