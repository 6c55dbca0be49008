"""Copying scattered rows out of host memory, as fast as the memory allows."""

import numpy as np

from rbtorch._jit import kernel
from rbtorch.replay.storage.intrinsics import CACHE_LINE, copy_bytes, prefetch

# So many rows stay in the cache while their columns are copied.
_BLOCK_ROWS = 256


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
    (capacity, width), flat, count = rows.shape, rows.reshape(-1), len(ids)
    low, high = columns[0, 0], columns[-1, 0] + columns[-1, 1]
    starts = np.empty(min(count, _BLOCK_ROWS), np.int64)
    for begin in range(0, count, _BLOCK_ROWS):
        block = min(count - begin, _BLOCK_ROWS)
        # Asking for every cache line first lets the misses overlap.
        for row in range(block):
            starts[row] = start = ids[begin + row] % capacity * width
            for offset in range(low, high + CACHE_LINE - 1, CACHE_LINE):
                prefetch(flat, start + min(offset, high - 1))
        for column in range(len(columns)):
            offset, size = columns[column, 0], columns[column, 1]
            first = (offset - base) * count + size * begin
            # A constant size compiles to one move, in place of a call.
            if size == 1:
                for row in range(block):
                    copy_bytes(out, first + row, flat, starts[row] + offset, 1)
            elif size == 4:
                for row in range(block):
                    copy_bytes(out, first + 4 * row, flat, starts[row] + offset, 4)
            elif 16 <= size <= 32:
                for row in range(block):
                    to, start = first + size * row, starts[row] + offset
                    copy_bytes(out, to, flat, start, 16)
                    copy_bytes(out, to + size - 16, flat, start + size - 16, 16)
            else:
                for row in range(block):
                    copy_bytes(out, first + size * row, flat, starts[row] + offset, size)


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
