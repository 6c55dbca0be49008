"""Machine instructions for kernels, on flat arrays of bytes. No bounds are checked."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

try:
    from numba.core.base import BaseContext

    _HAS_ADDRESSES = hasattr(BaseContext, "make_array")
except ImportError:
    _HAS_ADDRESSES = False

CACHE_LINE = 64
BYTE = np.dtype(np.uint8)
_INT32 = ir.IntType(32)


def bytes_of(array: np.ndarray) -> np.ndarray:
    """A flat view of the bytes of a contiguous array."""
    return array.ravel().view(BYTE)


def _compiled_as(definition: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Use the decorated function itself only if Numba is off, or hides where arrays are."""
    if _HAS_ADDRESSES and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return lambda plain: extending.intrinsic(definition)
    return extending.register_jitable


def _address(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> Any:
    """A pointer into the array at `position`, at the index that follows it."""
    array = context.make_array(signature.args[position])(context, builder, arguments[position])
    return builder.gep(array.data, [arguments[position + 1]])


def _memcpy(typing: Any, target: Any, to: Any, source: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        into, out_of = (_address(context, builder, signature, arguments, at) for at in (0, 2))
        operands = [into, out_of, arguments[4]]
        function = builder.module.declare_intrinsic("llvm.memcpy", [x.type for x in operands])
        builder.call(function, [*operands, ir.IntType(1)(0)])

    return types.void(target, to, source, start, size), generate


def _memcmp(typing: Any, one: Any, at: Any, other: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_address(context, builder, signature, arguments, at) for at in (0, 2))
        kind = ir.FunctionType(_INT32, [left.type, right.type, arguments[4].type])
        module = builder.module
        function = module.globals.get("memcmp") or ir.Function(module, kind, "memcmp")
        order = builder.call(function, [left, right, arguments[4]])
        return builder.icmp_signed("==", order, _INT32(0))

    return types.boolean(one, at, other, start, types.intp), generate


def _prefetch(typing: Any, source: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, 0)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # For reading, into every level of the cache, as data.
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(source, index), generate


@_compiled_as(_memcpy)
def copy_bytes(target: np.ndarray, to: int, source: Any, start: int, size: int) -> None:
    for byte in range(size):
        target[to + byte] = source[start + byte]


@_compiled_as(_memcmp)
def same_bytes(one: np.ndarray, at: int, other: np.ndarray, start: int, size: int) -> bool:
    byte = 0
    while byte < size and one[at + byte] == other[start + byte]:
        byte += 1
    return byte == size


@_compiled_as(_prefetch)
def prefetch(source: np.ndarray, index: int) -> None:
    """Start loading `source[index]` into the cache. An index past the end does no harm."""
