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

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from rbtorch.training.config.build import Seeds
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments.copies import Copies, make_layers
from rbtorch.training.environments.resumable import ResumableEnv
from rbtorch.training.environments.worker import Failure, Worker

#: A fork starts at once, and knows every class, factory and id that the run's process knows.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_SECONDS_TO_CLOSE = 3


class Processes(Copies):
    """`env.parallel`: each copy steps in a process of its own, which starts at the first reset."""

    def __init__(self, config: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool]) -> None:
        super().__init__(config, seeds, run_has_drawn, made=1)
        # The first is made from the run's global RNGs, as evaluation's is.
        global_seeds = [seeds.torch, *self._seeds[1:]]
        self._workers = [
            partial(
                Worker, partial(make_layers, config, own), self.spaces, index, seed, os.getpid()
            )
            for index, (own, seed) in enumerate(zip(self._seeds, global_seeds, strict=True))
        ]
        self._vector: Any = None

    def reset(self, mask: np.ndarray | None = None) -> Any:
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
            obs, info = self._vector.reset(options=None if mask is None else {"reset_mask": mask})
            self._raise_any(info.get("failure", ()))
        return obs

    def step(self, actions: Any) -> tuple[Any, ...]:
        with self._closing_on_failure():
            obs, *numbers, info = self._vector.step(actions)
            self._raise_any(info.get("failure", ()))
        return obs, obs, *numbers

    def close(self) -> None:
        if self._vector is not None:
            self._stop()
        super().close()

    def _apply(self, functions: Sequence[Callable[[ResumableEnv], Any] | None]) -> list[Any]:
        with self._closing_on_failure():
            results = self._vector.call("apply", pickle.dumps(functions))
            self._raise_any(results)
        return [pickle.loads(each) for each in results]

    def _raise_any(self, results: Sequence[Any]) -> None:
        for index, failure in enumerate(results):
            if isinstance(failure, Failure):
                raise failure.as_error(f"environment {index} of {self._name}")

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, ConnectionError):
            self._stop()
            raise ChildProcessError(self._exit_message()) from None
        except BaseException:
            self._stop()
            raise

    def _exit_message(self) -> str:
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
