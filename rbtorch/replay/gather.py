"""Copying scattered rows out of host memory, as fast as the memory allows."""

import numpy as np

from rbtorch._jit import kernel
from rbtorch.replay.intrinsics import CACHE_LINE, copy_bytes, prefetch


@kernel()
def split_rows(
    rows: np.ndarray, ids: np.ndarray, columns: np.ndarray, base: int, out: np.ndarray
) -> None:
    """Copy some columns of the packed rows at `ids % len(rows)` to `out`, one after another.

    `columns` has the offset and size of each, in order. In `out`, offsets count from `base` and
    are multiplied by the number of rows.
    """
    if not len(columns):
        return
    count, flat = len(ids), rows.reshape(-1)
    span = columns[-1, 0] + columns[-1, 1] - columns[0, 0]
    starts = ids % len(rows) * rows.shape[1] + base
    # Asking for every cache line first lets the misses overlap.
    for start in starts:
        for offset in range(0, span + CACHE_LINE - 1, CACHE_LINE):
            prefetch(flat, start + columns[0, 0] - base + min(offset, span - 1))
    for column in range(len(columns)):
        first, size = columns[column, 0] - base, columns[column, 1]
        for row in range(count):
            to, start = first * count + row * size, starts[row] + first
            # A constant size compiles to one move, in place of a call.
            if size == 1:
                copy_bytes(out, to, flat, start, 1)
            elif size == 4:
                copy_bytes(out, to, flat, start, 4)
            else:
                copy_bytes(out, to, flat, start, size)


@kernel()
def copy_large_rows(rows: np.ndarray, ids: np.ndarray, target: np.ndarray) -> None:
    """Copy `rows[ids % len(rows)]`. Several advance together, since one alone waits on memory."""
    together, ahead = 8, 4 * CACHE_LINE
    width, source, slots = rows.shape[1], rows.reshape(-1), ids % len(rows)
    whole = width - width % CACHE_LINE
    for first in range(0, len(slots), together):
        group = range(first, min(first + together, len(slots)))
        for offset in range(0, whole, CACHE_LINE):
            for row in group:
                start = slots[row] * width + offset
                prefetch(source, start + ahead)
                copy_bytes(target, row * width + offset, source, start, CACHE_LINE)
        for row in group:
            start = slots[row] * width + whole
            copy_bytes(target, row * width + whole, source, start, width - whole)
