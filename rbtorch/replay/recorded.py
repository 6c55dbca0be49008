"""Checking recorded rows against a space, whatever file they came from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from rbtorch._casts import cast

FLAG = spaces.Box(0, 1, (), bool)  # type: ignore[arg-type]
REWARD = spaces.Box(-np.inf, np.inf, (), np.float64)


def children(space: Any) -> dict[Any, Any] | None:
    """The parts of a Dict or Tuple, by key or position."""
    if isinstance(space, spaces.Dict):
        return dict(space.spaces)
    return dict(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else None


def fitted(
    values: Any, space: Any, field: str, count: int | None = None, *, bounded: Any = False
) -> Any:
    """Rows of `space` in its dtype, and `count` of them if that is given.

    Many environments stray beyond the bounds of a Box, so those count only with `bounded`. If that
    is the space that the rows were recorded in, they count where it differs from `space`.
    """
    if (parts := children(space)) is not None:
        given = dict(enumerate(values)) if isinstance(values, tuple | list) else values
        own, found = children(bounded), {}
        for key, part in parts.items():
            name = f"{field}/{key}".lstrip("/")
            # In a .npz file, the positions of a tuple are text.
            if not isinstance(given, Mapping) or not {key, str(key)} & given.keys():
                raise ValueError(f"field {name!r} is missing")
            branch = given[key if key in given else str(key)]
            found[key] = fitted(branch, part, name, count, bounded=own[key] if own else bounded)
        return found if isinstance(space, spaces.Dict) else tuple(found.values())
    array = np.asarray(values)
    if not space.shape and array.shape[1:] == (1,):
        array = array[:, 0]
    shape = (*(array.shape[:1] if count is None else [count]), *space.shape)
    if array.shape != shape or not array.ndim:
        raise ValueError(f"{field!r} has shape {array.shape}, not {shape}")
    lost: Any
    array, lost = cast(array, np.dtype(space.dtype))
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ValueError(f"{field!r} holds NaN or infinity")
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        choices = space.n if isinstance(space, spaces.Discrete) else space.nvec
        lost = [*lost[:1], *array[(array < space.start) | (array >= space.start + choices)][:1]]
    elif isinstance(space, spaces.Box) and bounded is not False and bounded != space:
        lost = [*lost[:1], *array[(array < space.low) | (array > space.high)][:1]]
    for value in lost:
        raise ValueError(f"{field!r} has the value {value}, which is not in {space}")
    return array
