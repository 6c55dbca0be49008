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
    if not (len(columns) and len(ids)):
        return
    (capacity, width), flat, count = rows.shape, rows.reshape(-1), len(ids)
    low, high = columns[0, 0], columns[-1, 0] + columns[-1, 1]
    starts, lap = np.empty(min(count, _BLOCK_ROWS), np.int64), ids[0] - ids[0] % capacity
    for begin in range(0, count, _BLOCK_ROWS):
        block = min(count - begin, _BLOCK_ROWS)
        # Asking for every cache line first lets the misses overlap.
        for row in range(block):
            # Stored ids lie within one capacity of each other, which spares a division for each.
            slot = ids[begin + row] - lap
            slot += capacity * (np.int64(slot < 0) - np.int64(slot >= capacity))
            starts[row] = start = (slot if 0 <= slot < capacity else slot % capacity) * width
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
            elif 8 <= size <= 16:
                _copy_by_halves(out, first, flat, starts[:block], offset, size, 8)
            elif 16 < size <= 32:
                _copy_by_halves(out, first, flat, starts[:block], offset, size, 16)
            elif 32 < size <= 64:
                _copy_by_halves(out, first, flat, starts[:block], offset, size, 32)
            elif 64 < size <= 128:
                _copy_by_halves(out, first, flat, starts[:block], offset, size, 64)
            else:
                for row in range(block):
                    copy_bytes(out, first + size * row, flat, starts[row] + offset, size)


@kernel(inline="always")
def _copy_by_halves(
    out: np.ndarray,
    first: int,
    flat: np.ndarray,
    starts: np.ndarray,
    offset: int,
    size: int,
    half: int,
) -> None:
    """Copy `size` bytes of each row as its first and its last `half`, which may overlap."""
    for row in range(len(starts)):
        to, start = first + size * row, starts[row] + offset
        copy_bytes(out, to, flat, start, half)
        copy_bytes(out, to + size - half, flat, start + size - half, half)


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
