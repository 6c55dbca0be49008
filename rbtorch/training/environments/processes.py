"""Environments in processes, of which none outlives its run."""

import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.util import Finalize
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from rbtorch.training.environments.resumable import ResumableEnv
from rbtorch.training.environments.worker import Failure, Maker, Worker

#: A fork starts at once, and knows every class, factory and id that the run's process knows.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_SECONDS_TO_CLOSE = 3


class Processes:
    """Steps and resets as a vector environment does. They start at the first reset.

    `seeds` are for each process's global random streams, and `model` gives the spaces.
    """

    def __init__(
        self, makers: Sequence[Maker], seeds: Sequence[int], model: gym.Env, name: str
    ) -> None:
        self.single_observation_space, self._name = model.observation_space, name
        spaces = model.observation_space, model.action_space
        self._workers = [
            partial(Worker, make, spaces, index, seed, os.getpid())
            for index, (make, seed) in enumerate(zip(makers, seeds, strict=True))
        ]
        #: For each environment, the games that ended since the reader cleared its list.
        self.finished: list[list[tuple[float, int]]] = [[] for _ in makers]
        self._vector: Any = None

    def reset(self, *, options: Any = None) -> tuple[Any, ...]:
        if self._vector is None:
            self._vector = AsyncVectorEnv(
                self._workers,
                shared_memory=False,
                context=START_METHOD,
                autoreset_mode=AutoresetMode.DISABLED,
            )
            # It also runs at exit, before Python would wait for the workers.
            self._stop = Finalize(self, _stop, (self._vector,), exitpriority=0)
        with self._closing_on_failure():
            return self._with_news_read(self._vector.reset(options=options))

    def step(self, actions: Any) -> tuple[Any, ...]:
        with self._closing_on_failure():
            return self._with_news_read(self._vector.step(actions))

    def apply(self, functions: Sequence[Callable[[ResumableEnv], Any] | None]) -> list[Any]:
        """Call each function on its environment, in that one's process."""
        with self._closing_on_failure():
            results = self._vector.call("apply", pickle.dumps(functions))
            for index, result in enumerate(results):
                if isinstance(result, Failure):
                    raise self._error(index, result)
        return [pickle.loads(each) for each in results]

    def close(self) -> None:
        if self._vector is not None:
            self._stop()

    def _with_news_read(self, result: tuple[Any, ...]) -> tuple[Any, ...]:
        for index, news in enumerate(result[-1].get("news", ())):
            if news is not None:
                if news.failure:
                    raise self._error(index, news.failure)
                self.finished[index] += news.finished
        return result

    def _error(self, index: int, failure: Failure) -> Exception:
        error = failure.kind(f"environment {index} of {self._name}: {failure.message}")
        error.add_note(f"In its process:\n{failure.trace}")
        return error

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, ConnectionError):
            self.close()
            raise ChildProcessError(self._obituary()) from None
        except BaseException:
            self.close()
            raise

    def _obituary(self) -> str:
        codes = [process.exitcode for process in self._vector.processes]
        index = next((index for index, code in enumerate(codes) if code), None)
        if index is None:
            return f"an environment of {self._name} ended its own process"
        code = codes[index]
        cause = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"
        return f"the process of environment {index} of {self._name} died ({cause})"


def _stop(vector: AsyncVectorEnv) -> None:
    """Gymnasium's own `close` fails on a worker that has died, and waits for one that hangs."""
    vector.closed = True
    deadline = time.monotonic() + _SECONDS_TO_CLOSE
    pipes = [pipe for pipe in vector.parent_pipes if pipe is not None]
    try:
        for pipe in pipes:
            with suppress(OSError):
                pipe.send(("close", None))
        for process in vector.processes:
            process.join(max(deadline - time.monotonic(), 0))
    finally:
        for process in vector.processes:
            process.kill()
            process.join()
        for pipe in pipes:
            pipe.close()
