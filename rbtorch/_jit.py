"""Compiling a function with Numba. Where Numba's internals differ, its public ways are used."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

try:
    from numba.core.options import DefaultOptions

    _NO_REFERENCE_COUNTS = {"_nrt": False} if hasattr(DefaultOptions, "_nrt") else {}
except ImportError:
    _NO_REFERENCE_COUNTS = {}


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk where that is possible.

    A kernel that `allocates` no array is quicker to call, since it counts no references.
    """
    options = options if allocates else options | _NO_REFERENCE_COUNTS

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            dispatcher: Any = numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):  # No folder can be written.
            return numba.njit(**options)(function)
        with suppress(ImportError, AttributeError):
            _forgive_faults_of(dispatcher._cache)
        return dispatcher

    return compiled


def _forgive_faults_of(cache: Any) -> None:
    """Make a cache only save time: whatever is wrong with its files, the kernel is compiled."""
    from numba.core.runtime import rtsys

    # Numba's own `load_overload` first imports all that it could compile: half a second.
    start, load = rtsys.initialize, cache._load_overload
    save, flush = cache.save_overload, cache.flush

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            start(context)
            return load(signature, context)
        except Exception:
            with suppress(OSError):
                flush()  # A sound index again, for the next process.
            return None

    def save_overload(signature: Any, data: Any) -> None:
        with suppress(Exception):
            save(signature, data)

    cache.load_overload, cache.save_overload = load_overload, save_overload
