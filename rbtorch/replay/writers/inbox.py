"""The owner's side: a thread for each writer stores its chunks, and a limit paces both sides."""

import math
import threading
import time
import weakref
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.util import Finalize
from typing import Any

import numpy as np

from rbtorch._channel import MOST_IN_FLIGHT, Channel, Server
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.writing import Ring

# How often a waiting thread looks for what nobody tells it of, such as the owner's own `add`.
_LOOK_SECONDS = 0.05


@dataclass
class Limit:
    """How many samples the transitions that were written so far allow."""

    ratio: float
    #: The count of written transitions from which each allows `ratio` samples.
    start: int
    #: The allowance at which writers wait.
    most: float
    timeout: float | None
    sampled: int = 0

    def allowance(self, written: int) -> float:
        return self.ratio * (written - self.start) - self.sampled


class _Connection:
    def __init__(self, channel: Channel) -> None:
        self.channel, self.ended = channel, threading.Event()
        self.was_closed = False
        #: What the writer is told if the owner ends the connection.
        self.farewell: Exception | None = None


class Inbox:
    """It holds its buffer weakly, so that writers get an error once nobody else holds it."""

    def __init__(self, buffer: Ring) -> None:
        self.limit: Limit | None = None
        self.is_storing = False
        self._buffer = weakref.proxy(buffer)
        self._changed = threading.Condition(buffer.lock)
        self._server: Server | None = None
        #: Each environment's latest connection, and those whose writer has yet to connect.
        self._latest: dict[int, _Connection] = {}
        self._awaited: set[int] = set()
        # At exit, it runs before Python would wait for the writers' processes.
        Finalize(buffer, self.close, exitpriority=0)

    def invite(self, envs: Iterable[int]) -> str:
        """The address for a writer of these environments."""
        if self._server is None:
            self._server = Server()
            _start_thread(self._accept, self._server)
        self._awaited.update(envs)
        return self._server.address

    def close(self) -> None:
        # It takes no lock, since the garbage collector may call it from anywhere.
        server, self._server, self._awaited = self._server, None, set()
        if server is not None:
            server.close()
        for connection in list(self._latest.values()):
            connection.channel.stop_receiving()

    def wait_for_connections_to_end(self) -> None:
        while not all(each.ended.is_set() for each in self._latest.values()):
            self._changed.wait(_LOOK_SECONDS)

    def take(self, samples: int) -> None:
        """Wait until the limit allows a draw, and count it. The caller holds the buffer's lock."""
        seen, since = -1, 0.0
        while (limit := self.limit) and limit.allowance(written := self._buffer.written) < samples:
            limit.most = max(limit.most, samples)  # Or else each side would wait for the other.
            if written != seen:
                seen, since = written, time.monotonic()
            self._require_hope(limit, time.monotonic() - since)
            self._changed.notify_all()
            self._changed.wait(_LOOK_SECONDS)
        self.count(samples)

    def count(self, samples: int) -> None:
        if limit := self.limit:
            limit.sampled += samples
            if limit.allowance(self._buffer.written) < limit.most:
                self._changed.notify_all()

    def _require_hope(self, limit: Limit, waited: float) -> None:
        reason = f"the replay ratio of {limit.ratio:g} allows no batch until more is written"
        connections = self._latest.values()
        if connections and not self._awaited and all(each.ended.is_set() for each in connections):
            raise ConnectionError(f"{reason}, and every writer has closed or died")
        if waited > (limit.timeout or math.inf):
            raise TimeoutError(f"{reason}, and nothing was written for {limit.timeout:g} s")

    def _accept(self, server: Server) -> None:
        while channel := server.accept():
            _start_thread(self._serve, server, _Connection(channel))

    def _serve(self, server: Server, connection: _Connection) -> None:
        channel = connection.channel
        try:
            with suppress(EOFError, ReferenceError):
                envs = channel.receive()
                self._take_over(server, connection, envs)
                numbers = np.array(envs)
                while (message := channel.receive()) != "close":
                    with self._changed:
                        if message is not None:
                            self._store(server, numbers, *message)
                        channel.tell(None)
                connection.was_closed = True
                channel.tell(None)
        except Exception as error:
            kind = type(error) if type(error).__module__ == "builtins" else RuntimeError
            connection.farewell = kind(f"the buffer refused a writer's transitions: {error}")
        finally:
            if connection.farewell:
                channel.tell(connection.farewell)
            channel.socket.close()
            connection.ended.set()

    def _take_over(self, server: Server, connection: _Connection, envs: Sequence[int]) -> None:
        """The newest writer wins, since a dead one on another node can seem alive for long."""
        with self._changed:
            if server.is_closed:
                raise EOFError
            earlier = {env: self._latest[env] for env in envs if env in self._latest}
            self._latest.update(dict.fromkeys(envs, connection))
            self._awaited.difference_update(envs)
            storage, limit = self._buffer._storage, self.limit
            # A writer that is held back should not get far ahead in chunks that wait.
            chunk = math.ceil(limit.most / limit.ratio / MOST_IN_FLIGHT) if limit else math.inf
            schema = storage and storage.schema.get_state()
            connection.channel.tell((schema, self._buffer._dtypes, chunk))
        for env, other in earlier.items():
            other.farewell = ConnectionError(
                f"another writer has taken over environment {env}: give each process its own, "
                "from buffer.writer(env)"
            )
            other.channel.stop_receiving()
            other.ended.wait()
        with self._changed:
            cut, storage = (
                [env for env in earlier if not earlier[env].was_closed],
                self._buffer._storage,
            )
            if cut and storage and "truncated" in storage.schema.structure:
                self._buffer.truncate_episodes(cut)

    def _store(
        self, server: Server, envs: np.ndarray, schema: Any, fields: Any, places: np.ndarray | None
    ) -> None:
        while (limit := self.limit) and not server.is_closed:
            if limit.allowance(self._buffer.written) < limit.most:
                break
            self._changed.wait(_LOOK_SECONDS)
        learnt = None if self._buffer._storage else Schema.from_state(schema)
        try:
            self.is_storing = True
            self._buffer.add_rows(fields, envs[0] if places is None else envs[places], learnt)
        finally:
            self.is_storing = False
        self._changed.notify_all()


def _start_thread(target: Any, *arguments: Any) -> None:
    threading.Thread(target=target, args=arguments, name="rbtorch-writers", daemon=True).start()
