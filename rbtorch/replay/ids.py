"""Which rows a caller or a sampler means, checked."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch.replay.storage.leaf import as_array
from rbtorch.samplers import Fill


def as_ids(ids: Any) -> np.ndarray:
    return _flat_ids(as_array("ids", ids))


def _flat_ids(array: np.ndarray) -> np.ndarray:
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"ids must be integers, as in batch.ids, not {array.dtype}")
    return array.astype(np.int64, copy=False).ravel()


def ids_and_priorities(ids: Any, priorities: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both as flat arrays. A sequence with one priority is represented by its last id."""
    ids, priorities = as_array("ids", ids), as_array("priorities", priorities)
    if ids.ndim == 2 and ids.size and priorities.shape == ids.shape[:1]:
        ids = ids[:, -1]
    if priorities.size != ids.size:
        raise ValueError(f"there are {ids.size} ids but {priorities.size} priorities")
    return _flat_ids(ids), priorities.astype(np.float64).ravel()


def priorities_fit(ids: Any, priorities: Any) -> bool:
    """Whether both are tensors that `ids_and_priorities` will take."""
    return (
        isinstance(ids, Tensor)
        and isinstance(priorities, Tensor)
        and ids.dtype == torch.int64
        and priorities.is_floating_point()
        and (
            priorities.numel() == ids.numel() or (ids.ndim == 2 and priorities.shape == (len(ids),))
        )
    )


def latest_of_stored(ids: np.ndarray, fill: Fill) -> np.ndarray:
    """The place in `ids` at which each row that is still stored is named last."""
    for unknown in ids[(ids < 0) | (ids >= fill.written)]:
        raise ValueError(f"no row has id {unknown}: {fill.written} rows have been written")
    distinct, from_end = np.unique(ids[::-1], return_index=True)
    return (len(ids) - 1 - from_end)[distinct >= fill.oldest]


def real_places(env_mask: Any, lead: tuple[int, ...]) -> np.ndarray:
    """The flat positions at which a mask over steps and environments is True."""
    mask = as_array("env_mask", env_mask)
    if mask.shape != lead or mask.dtype != bool:
        raise ValueError(
            f"env_mask must be booleans of shape {lead}, not {mask.dtype} of shape {mask.shape}"
        )
    return np.flatnonzero(mask)


@kernel(allocates=False)
def find_ids(ages: np.ndarray, size: int, written: int, ids: np.ndarray) -> bool:
    """Fill in the ids of rows of these ages. False if there are none, or one is out of range."""
    for row in range(len(ages)):
        if not 0 <= ages[row] < size:
            return False
        ids[row] = written - 1 - np.int64(ages[row])
    return len(ages) > 0
