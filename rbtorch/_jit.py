"""Compiling a function with Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _OptionalCache(FunctionCache):
    """A cache that only saves time: whatever is wrong with its files, the kernel is compiled."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's own method first imports all that it could compile, which takes half a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()  # A sound index again, for the next process.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk where that is possible.

    A kernel that `allocates` no array is quicker to call, since it counts no references.
    """
    options = options if allocates else options | {"_nrt": False}

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
            with suppress(RuntimeError, OSError):  # No folder can be written.
                dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return compiled
