"""An environment in a process of its own, as `AsyncVectorEnv` drives it."""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import torch

from rbtorch.training.environments.copies import step_or_reset
from rbtorch.training.environments.resumable import ResumableEnv
from rbtorch.training.messages import one_line
from rbtorch.training.random_streams import GlobalStreams

#: From `run_has_drawn` to an environment, with or without a wrapper around its `ResumableEnv`.
Maker = Callable[[Callable[[], bool]], tuple[ResumableEnv, gym.Env]]

#: What our checks raise. Any other kind of error might not survive the way to the run's process.
_KINDS_KEPT = (ValueError, TypeError, FloatingPointError, ImportError)


class Failure(NamedTuple):
    kind: type[Exception]
    message: str
    trace: str

    def as_error(self, place: str) -> Exception:
        error = self.kind(f"{place}: {self.message}")
        error.add_note(f"In its process:\n{self.trace}")
        return error


class Worker(gym.Env):
    """Makes its environment at the first reset, and reports errors rather than raising them.

    Its `info` holds only such an error, since an environment's own may hold what cannot be sent.
    """

    def __init__(
        self, make: Maker, spaces: tuple[gym.Space, gym.Space], index: int, seed: int, run_pid: int
    ) -> None:
        self.observation_space, self.action_space = spaces
        self.metadata = {}  # Gymnasium 1.1.0 writes into it, and the class's is every Env's.
        self._make, self._index, self._streams = make, index, GlobalStreams(seed)
        self._env: gym.Env | None = None
        # Gymnasium also makes one in the run's own process, to read its spaces.
        self._is_apart = os.getpid() != run_pid
        if self._is_apart:
            live_as_long_as(run_pid)
            torch.set_num_threads(1)  # A thread pool does not survive a fork.
            self._streams.__enter__()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        try:
            return (self._env or self._start()).reset()[0], {}
        except Exception as error:
            return self.observation_space.sample(), {"failure": failure_of(error)}

    def step(self, action: Any) -> Any:
        assert self._env is not None
        try:
            return *step_or_reset(self._resumable, self._env, action), {}
        except Exception as error:
            return (
                self.observation_space.sample(),
                0.0,
                False,
                False,
                {"failure": failure_of(error)},
            )

    def apply(self, calls: bytes) -> bytes | Failure:
        """Call this worker's function on its `ResumableEnv`.

        Both ways go as bytes, since torch would send a tensor through shared memory.
        """
        try:
            function = pickle.loads(calls)[self._index]
            return pickle.dumps(function and function(self._resumable))
        except Exception as error:
            return failure_of(error)

    def close(self) -> None:
        if self._env is not None:
            self._env.close()
        if self._is_apart:
            sys.exit()  # Quietly, also if the run was killed and its pipe is broken.

    def _start(self) -> gym.Env:
        self._resumable, env = self._make(self._streams.drawn_from)
        self._env = env
        if (env.observation_space, env.action_space) != (self.observation_space, self.action_space):
            raise ValueError("the environment has other spaces each time that it is made")
        return env


def failure_of(error: Exception) -> Failure:
    kind = type(error) if type(error) in _KINDS_KEPT else ChildProcessError
    return Failure(kind, one_line(error), "".join(traceback.format_exception(error)))


def live_as_long_as(run_pid: int) -> None:
    """A terminal or scheduler signals every process, but the run needs us for its checkpoint."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if number := getattr(signal, name, None):
            signal.signal(number, lambda *_: None)  # A simulator's process would inherit SIG_IGN.

    def watch() -> None:
        while os.getppid() == run_pid:
            time.sleep(0.5)
        time.sleep(1)  # An idle worker sees its pipe break, and closes its environment.
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
