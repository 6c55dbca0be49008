"""What a fork does to buffers: it waits for their calls, and marks the child's copies."""

import os
import threading
import time
import warnings
import weakref
from typing import Any

#: How long a fork waits. The thread that holds a lock may itself be waiting for the one that forks.
FORK_PATIENCE_SECONDS = 3.0
_TURN_SECONDS = 0.02

_guarded: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()
_forking = threading.local()
_RLock = type(threading.RLock())


def guard_at_forks(buffer: Any) -> None:
    _guarded[id(buffer)] = buffer


def is_held_here(lock: Any) -> bool:
    """Whether this thread holds the lock."""
    try:
        threading.Condition(lock).notify()
    except (RuntimeError, AttributeError):
        return False
    return True


def _living() -> list[Any]:
    # `valuerefs` is a copy, so other threads may add to the dictionary meanwhile.
    buffers = [reference() for reference in _guarded.valuerefs()]
    return [each for each in buffers if each is not None and isinstance(each.lock, _RLock)]


def _hold_all() -> None:
    """Take all locks or none, since a thread that holds one may be waiting for another."""
    deadline, _forking.held = time.monotonic() + FORK_PATIENCE_SECONDS, []
    while True:
        locks = [each.lock for each in _living()]
        for lock in locks:
            if lock.acquire(timeout=_TURN_SECONDS):
                _forking.held.append(lock)
        if any(each._inbox is not None and each._inbox.is_storing for each in _living()):
            # It may be compiling a kernel, and Numba's lock would stay held in the child.
            deadline = time.monotonic() + FORK_PATIENCE_SECONDS
        if len(_forking.held) == len(locks) or time.monotonic() > deadline:
            return
        _release_all()
        time.sleep(_TURN_SECONDS / 10)


def _release_all() -> None:
    while _forking.held:
        _forking.held.pop().release()


def _start_child() -> None:
    busy = [each for each in _living() if each.lock not in _forking.held]
    _release_all()
    for buffer in busy:
        buffer.lock = threading.RLock()  # Its holder does not exist in this process.
    for buffer in _living():
        buffer._is_inherited, buffer._inbox = True, None
    if busy:
        warnings.warn(
            f"another thread held a buffer's lock for over {FORK_PATIENCE_SECONDS:g} s while this "
            "process was forked. If it was writing, this process's copy may hold a partial write",
            stacklevel=1,
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_all, after_in_parent=_release_all, after_in_child=_start_child)
