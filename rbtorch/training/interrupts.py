"""Holding back a request to stop until a checkpoint is written."""

import signal
import threading
from contextlib import ExitStack
from types import FrameType
from typing import Any, Self

from rbtorch.training.watchdog import Watchdog


class DeferredSignals:
    """Notes Ctrl-C, SIGTERM and a scheduler's warning, and hands them on at `deliver`.

    Whoever handled a signal before still decides what it means: submitit, for one, ignores
    SIGTERM and requeues the job on SIGUSR2. A `Watchdog` keeps a hung call from holding them back
    for ever.
    """

    def __init__(self) -> None:
        self._previous: dict[int, Any] = {}
        self._received: list[int] = []
        self._had_ctrl_c = False
        self._watchdog, self._watching = Watchdog(), ExitStack()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._watching.enter_context(self._watchdog)
            for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
                number = getattr(signal, name, None)
                handler = number and signal.getsignal(number)
                if number and (callable(handler) or (name, handler) == ("SIGTERM", signal.SIG_DFL)):
                    self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._watching.close()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if error_type is None:
            self.deliver()

    def pending(self) -> bool:
        return bool(self._received)

    def deliver(self) -> None:
        """Call the earlier handlers. Usually that raises KeyboardInterrupt or SystemExit."""
        while self._received:
            number = self._received.pop(0)
            if not callable(self._previous[number]):
                raise SystemExit(128 + number)
            self._previous[number](number, None)
        self._watchdog.is_stopping = False

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._watchdog.is_stopping = True
        if self._watchdog.take_own_signal():
            # Native code may have kept this handler from running for the first one.
            self._received = self._received or [number]
            self._watchdog.interrupt_if_overdue(frame)
            return
        if number == signal.SIGINT:
            if self._had_ctrl_c:
                raise KeyboardInterrupt  # A second Ctrl-C does not wait.
            self._had_ctrl_c = True
        self._received.append(number)
