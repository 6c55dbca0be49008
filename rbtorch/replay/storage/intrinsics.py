"""Machine instructions for kernels, on flat arrays of bytes. No bounds are checked."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

CACHE_LINE = 64
BYTE = np.dtype(np.uint8)


def bytes_of(array: np.ndarray) -> np.ndarray:
    """A flat view of the bytes of a contiguous array."""
    return array.ravel().view(BYTE)


def _compiled_as(definition: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Use the decorated function itself only when Numba is switched off."""
    is_off = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return lambda plain: plain if is_off else extending.intrinsic(definition)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> Any:
    """A pointer into the array at `position`, at the index that follows it."""
    array = context.make_array(signature.args[position])(context, builder, arguments[position])
    return builder.gep(array.data, [arguments[position + 1]])


def _memcpy(typing: Any, target: Any, to: Any, source: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, out_of = (_address(context, builder, signature, arguments, at) for at in (0, 2))
        cgutils.raw_memcpy(builder, into, out_of, arguments[4], 1)

    return types.void(target, to, source, start, size), generate


def _memcmp(typing: Any, one: Any, at: Any, other: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_address(context, builder, signature, arguments, at) for at in (0, 2))
        kind = ir.FunctionType(cgutils.int32_t, [left.type, right.type, cgutils.intp_t])
        function = cgutils.get_or_insert_function(builder.module, kind, "memcmp")
        order = builder.call(function, [left, right, arguments[4]])
        return builder.icmp_signed("==", order, cgutils.int32_t(0))

    return types.boolean(one, at, other, start, types.intp), generate


def _prefetch(typing: Any, source: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, int32 = _address(context, builder, signature, arguments, 0), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into every level of the cache, as data.
        builder.call(function, [address, int32(0), int32(3), int32(1)])

    return types.void(source, index), generate


@_compiled_as(_memcpy)
def copy_bytes(target: np.ndarray, to: int, source: Any, start: int, size: int) -> None:
    target[to : to + size] = memoryview(source)[start : start + size]


@_compiled_as(_memcmp)
def same_bytes(one: np.ndarray, at: int, other: np.ndarray, start: int, size: int) -> bool:
    return np.array_equal(one[at : at + size], other[start : start + size])


@_compiled_as(_prefetch)
def prefetch(source: np.ndarray, index: int) -> None:
    """Start loading `source[index]` into the cache. An index past the end does no harm."""
