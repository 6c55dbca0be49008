"""Deadlines for a run that was asked to stop, but is stuck in a call."""

import logging
import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from types import FrameType
from typing import Any, Self

log = logging.getLogger(__name__)

#: How long one call to an environment may go on, and any other line, such as a callback's.
SECONDS_FOR_AN_ENVIRONMENT, SECONDS_FOR_OTHER_CODE = 5.0, 30.0
#: How much longer a call may take to react, before the process exits without it.
SECONDS_TO_REACT = 5.0
_STOPS = (signal.SIGINT, signal.SIGTERM)
_active: list["Watchdog"] = []

if hasattr(os, "register_at_fork"):  # A child's signals must not wake its parent's watchdog.
    os.register_at_fork(after_in_child=lambda: _active and signal.set_wakeup_fd(-1))


class HungEnvironmentError(TimeoutError):
    """Raised inside a call to an environment that did not return after a request to stop."""


class Watchdog:
    """After Ctrl-C or SIGTERM, it says what the main thread is stuck in, and then interrupts that.

    It is a thread that hears of signals through Python's wake-up descriptor, because a handler
    cannot run while the main thread is in native code.
    """

    def __init__(self) -> None:
        self._overdue: Any = None
        self._is_resending = False
        self._closed = threading.Event()
        #: Set by the signal's handler, until the signal has been dealt with.
        self.is_stopping = False

    def __enter__(self) -> Self:
        self._receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        self._previous = signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        self._thread = threading.Thread(target=self._listen, name="rbtorch-watchdog", daemon=True)
        self._thread.start()
        _active.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _active.remove(self)
        signal.set_wakeup_fd(self._previous)
        self._closed.set()
        with suppress(OSError):
            self._sender.send(b"\0")
        self._thread.join(1)
        self._receiver.close()
        self._sender.close()

    def take_own_signal(self) -> bool:
        """Whether the signal that is being handled came from this watchdog."""
        is_own, self._is_resending = self._is_resending, False
        return is_own

    def interrupt_if_overdue(self, frame: FrameType | None) -> None:
        """For the handler to call, in the main thread."""
        call = _call_of(frame)
        if call is not None and call == self._overdue:
            kind = HungEnvironmentError if isinstance(call, FrameType) else TimeoutError
            raise kind(f"{_describe(call, frame)} did not return after the request to stop")

    def _listen(self) -> None:
        with suppress(OSError):
            while not self._closed.is_set():
                numbers = self._receiver.recv(64)
                if self._previous != -1 and numbers.strip(b"\0"):  # An event loop expects them too.
                    os.write(self._previous, numbers.strip(b"\0"))
                if stops := [each for each in _STOPS if each in numbers]:
                    self._watch(stops[0])

    def _watch(self, number: int) -> None:
        main = threading.main_thread().ident or 0
        call, since, stage = _call_of(sys._current_frames().get(main)), time.monotonic(), 0
        while not self._closed.wait(SECONDS_FOR_AN_ENVIRONMENT / 50):
            frame = sys._current_frames().get(main)
            if call is None or _call_of(frame) != call:
                if not self.is_stopping:
                    return
                call, since, stage = _call_of(frame), time.monotonic(), 0
                continue
            is_env = isinstance(call, FrameType)
            limit = SECONDS_FOR_AN_ENVIRONMENT if is_env else SECONDS_FOR_OTHER_CODE
            if time.monotonic() - since < (limit / 5, limit, limit + SECONDS_TO_REACT)[stage]:
                continue
            what, stage = _describe(call, frame), stage + 1
            if stage == 1:
                log.warning(f"Before stopping, waiting up to {limit:g} seconds for {what}.")
            elif stage == 2:
                self._overdue, self._is_resending = call, True
                if hasattr(signal, "pthread_kill"):
                    signal.pthread_kill(main, number)
                else:
                    signal.raise_signal(number)
            elif hasattr(sys, "ps1") or "ipykernel" in sys.modules:
                return  # An interactive session holds more than this run.
            else:
                log.error(f"Exiting, as {what} cannot be interrupted. Earlier checkpoints stand.")
                os._exit(128 + number)


def _call_of(frame: FrameType | None) -> Any:
    """What stays the same while one call lasts: an environment's frame, or else the instruction.

    It is None while a file is being written, which is what a stop waits for.
    """
    stack = [each for each, _ in traceback.walk_stack(frame)] if frame else []
    modules = [each.f_globals.get("__name__", "") for each in stack]
    if not stack or not {"rbtorch._files", "rbtorch._array_files"}.isdisjoint(modules):
        return None
    for each, module in zip(reversed(stack), reversed(modules), strict=True):
        if str(module).startswith("rbtorch.training.environments."):
            return each
    return stack[0], stack[0].f_lasti


def _describe(call: Any, frame: Any) -> str:
    place = f"{frame.f_code.co_filename}, line {frame.f_lineno}"
    if isinstance(call, FrameType):
        return f"the environment's {call.f_code.co_name} (at {place})"
    return f"{frame.f_code.co_name} (at {place})"
