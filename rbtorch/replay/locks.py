"""Locks that a fork waits for, so that a child never starts in the middle of a write."""

import os
import threading
import weakref

_locks: "weakref.WeakValueDictionary[int, threading.RLock]" = weakref.WeakValueDictionary()
_forking = threading.local()


def new_lock() -> threading.RLock:
    lock = threading.RLock()
    _locks[id(lock)] = lock
    return lock


def _hold_all() -> None:
    _forking.held = []
    for reference in _locks.valuerefs():
        if (lock := reference()) is not None:
            lock.acquire()
            _forking.held.append(lock)


def _release_all() -> None:
    while _forking.held:
        _forking.held.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_all, after_in_parent=_release_all, after_in_child=_release_all)
