"""Copying scattered rows out of host memory, as fast as the memory allows."""

import math
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from rbtorch._jit import kernel

CACHE_LINE = 64
# Callers do not pass the first parameter, which Numba's annotations do not say.
intrinsic: Any = extending.intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> Any:
    """A pointer into the array at `position`, at the index that follows it."""
    array = context.make_array(signature.args[position])(context, builder, arguments[position])
    return builder.gep(array.data, [arguments[position + 1]])


@intrinsic
def copy_bytes(typing: Any, target: Any, to: Any, source: Any, start: Any, size: Any) -> Any:
    """`target[to : to + size] = source[start : start + size]` as one `memcpy`, for kernels."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, out_of = (_address(context, builder, signature, arguments, at) for at in (0, 2))
        cgutils.raw_memcpy(builder, into, out_of, arguments[4], 1)

    return types.void(target, to, source, start, size), generate


@intrinsic
def prefetch(typing: Any, source: Any, index: Any) -> Any:
    """Start loading `source[index]` into the cache. An index past the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, int32 = _address(context, builder, signature, arguments, 0), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into every level of the cache, as data.
        builder.call(function, [address, int32(0), int32(3), int32(1)])

    return types.void(source, index), generate


@kernel()
def split_rows(rows: np.ndarray, ids: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Copy some columns of the packed rows at `ids % len(rows)` to `out`, one after another.

    `columns` has the offset and size of each, in order. In `out`, offsets count from the first
    column's and are multiplied by the number of rows.
    """
    if not len(columns):
        return
    count, base = len(ids), columns[0, 0]
    span = columns[-1, 0] + columns[-1, 1] - base
    flat = rows.reshape(-1)
    starts = ids % len(rows) * rows.shape[1] + base
    # Asking for every cache line first lets the misses overlap.
    for start in starts:
        for offset in range(0, span + CACHE_LINE - 1, CACHE_LINE):
            prefetch(flat, start + min(offset, span - 1))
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


def aligned(allocate: Callable[..., np.ndarray], nbytes: int) -> np.ndarray:
    """Bytes that start on a cache line, so that no copy of a line touches two."""
    block = allocate(nbytes + CACHE_LINE, np.uint8)
    return block[-block.ctypes.data % CACHE_LINE :][:nbytes]


class Recycler:
    """Lends blocks for large batches, and reuses a block once its batch is garbage.

    The allocator tends to hand such blocks back to the system, and faulting their pages in
    again costs several times the copy itself.
    """

    # An obs and a next_obs, for the batch in use and the one being drawn.
    KEPT = 4
    LARGEST_KEPT_BYTES = 64 << 20

    def __init__(self) -> None:
        self._loans: deque[tuple[np.ndarray, weakref.ref]] = deque(maxlen=self.KEPT)

    def lend(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """An array to wrap in a tensor. NumPy views of it would not keep the loan alive."""
        for index, (block, loan) in enumerate(self._loans):
            if loan() is None and block.shape == shape and block.dtype == dtype:
                del self._loans[index]
                break
        else:
            block = np.ndarray(shape, dtype, aligned(np.empty, math.prod(shape) * dtype.itemsize))
        lent = block.view()
        if block.nbytes <= self.LARGEST_KEPT_BYTES:
            self._loans.append((block, weakref.ref(lent)))
        return lent
