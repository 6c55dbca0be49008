"""Where actors run: in processes, or on Ray. Each actor has at most one order to answer."""

import multiprocessing
import os
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.util import Finalize
from typing import Any, Protocol

from gymnasium.vector.utils import CloudpickleWrapper

from rbtorch.training.actors.actor import Actor
from rbtorch.training.environments.processes import START_METHOD
from rbtorch.training.environments.worker import live_as_long_as
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.ray_cluster import ray_cluster

_SECONDS_TO_CLOSE = 3


class ActorDiedError(Exception):
    """Its message says how."""


class Engine(Protocol):
    def launch(self, index: int) -> None:
        """Start an actor, in place of any earlier one of this number."""

    def send(self, index: int, order: bytes) -> None: ...

    def first_ready(self, indices: list[int], seconds: float) -> int | None:
        """The first of these actors that has answered or died, if any does so in time."""

    def receive(self, index: int) -> bytes:
        """The answer of an actor that is ready, or an `ActorDiedError`."""

    def close(self) -> None: ...


class ProcessEngine:
    def __init__(self, *arguments: Any) -> None:
        make: Any = partial(Actor, *arguments)
        self._make = CloudpickleWrapper(make)
        self._actors: dict[int, tuple[Any, Any]] = {}
        # It also runs at exit, before Python would wait for the processes.
        self._stop = Finalize(self, _stop, (self._actors,), exitpriority=0)

    def launch(self, index: int) -> None:
        context: Any = multiprocessing.get_context(START_METHOD)
        ours, theirs = context.Pipe()
        with theirs:
            process = context.Process(target=_serve, args=(self._make, theirs, os.getpid()))
            process.start()
        self._actors[index] = process, ours

    def send(self, index: int, order: bytes) -> None:
        with suppress(OSError):  # `receive` will find that it has died.
            self._actors[index][1].send_bytes(order)

    def first_ready(self, indices: list[int], seconds: float) -> int | None:
        ready = wait([pipe for _, pipe in self._actors.values()], seconds)
        for index in indices:
            process, pipe = self._actors[index]
            # A simulator's own process can keep the pipe of a dead actor open.
            if pipe in ready or not process.is_alive():
                return index
        return None

    def receive(self, index: int) -> bytes:
        process, pipe = self._actors[index]
        with suppress(EOFError, OSError):
            if process.is_alive():
                return pipe.recv_bytes()
        _stop({index: self._actors.pop(index)})
        code = process.exitcode
        raise ActorDiedError(f"signal {-code}" if code < 0 else f"exit status {code}")

    def close(self) -> None:
        self._stop()


def _serve(make: Callable[[], Actor], pipe: Any, run_pid: int) -> None:
    live_as_long_as(run_pid)
    actor = make()
    with suppress(EOFError, OSError):
        while order := pipe.recv_bytes():
            pipe.send_bytes(actor.play(order))
    actor.close()


def _stop(actors: dict[int, tuple[Any, Any]]) -> None:
    deadline = time.monotonic() + _SECONDS_TO_CLOSE
    try:
        for _, pipe in actors.values():
            with suppress(OSError):
                pipe.send_bytes(b"")
        for process, pipe in actors.values():
            with suppress(EOFError, OSError):  # An actor may be waiting to send its rollout.
                while process.is_alive() and pipe.poll(max(deadline - time.monotonic(), 0)):
                    pipe.recv_bytes()
            process.join(max(deadline - time.monotonic(), 0))
    finally:
        for process, pipe in actors.values():
            process.kill()
            process.join()
            pipe.close()


class RayEngine:
    def __init__(self, *arguments: Any) -> None:
        self._arguments, self._cluster = arguments, ExitStack()
        with GlobalStreams(secrets.randbits(32)):  # Runs of one seed must not pick the same ports.
            self._ray = self._cluster.enter_context(ray_cluster({}, object_store_memory=1 << 29))
        self._class = self._ray.remote(Actor)
        self._actors: dict[int, Any] = {}
        self._nodes: dict[int, str] = {}
        self._answers: dict[int, Any] = {}

    def launch(self, index: int) -> None:
        """On the node with the most CPUs for each actor. A reservation could wait for ever."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        taken = [node for other, node in self._nodes.items() if other != index]
        alive = [each for each in self._ray.nodes() if each["Alive"]]
        cpus = {each["NodeID"]: each["Resources"].get("CPU", 0) for each in alive}
        # The node on which its predecessor died may be lost, though Ray does not know it yet.
        usable = [node for node in cpus if cpus[node] and node != self._nodes.get(index)] or cpus
        self._nodes[index] = node = max(usable, key=lambda id: cpus[id] / (taken.count(id) + 0.5))
        place = NodeAffinitySchedulingStrategy(node, soft=False)
        placed = self._class.options(num_cpus=0, scheduling_strategy=place)
        self._actors[index] = placed.remote(*self._arguments)

    def send(self, index: int, order: bytes) -> None:
        self._answers[index] = self._actors[index].play.remote(order)

    def first_ready(self, indices: list[int], seconds: float) -> int | None:
        answers = [self._answers[index] for index in indices]
        ready, _ = self._ray.wait(answers, timeout=seconds)
        return indices[answers.index(ready[0])] if ready else None

    def receive(self, index: int) -> bytes:
        try:
            return self._ray.get(self._answers.pop(index))
        except self._ray.exceptions.RayError as error:
            self._ray.kill(self._actors.pop(index))
            raise ActorDiedError(str(error).strip().splitlines()[-1].strip(" .\t")) from error

    def close(self) -> None:
        with self._cluster:
            actors, self._actors = list(self._actors.values()), {}
            closing = [actor.close.remote() for actor in actors]
            if closing:
                self._ray.wait(closing, num_returns=len(closing), timeout=_SECONDS_TO_CLOSE)
            for actor in actors:
                self._ray.kill(actor)
