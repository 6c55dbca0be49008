"""The handle that another process writes through."""

import os
import time
import weakref
from contextlib import suppress
from multiprocessing.util import Finalize
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from rbtorch._channel import Client, encoded
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import choose_place
from rbtorch.replay.writers.relay import RelayedClient, ray_node
from rbtorch.replay.writing import Ring

#: A chunk is sent once it has this many bytes, or at a write this long after the last was sent.
CHUNK_BYTES, CHUNK_SECONDS = 1 << 20, 0.1


class Ticket(NamedTuple):
    """All that a writer takes to another process."""

    address: str
    envs: tuple[int, ...]
    has_env_axis: bool
    chunk: int
    owner_pid: int
    owner_node: str | None = None


class Writer:
    """Writes some environments' transitions to a buffer, from any process.

    `TorchReplayBuffer.writer` makes one. It connects at its first write, and sends transitions in
    chunks. Use it in a `with` block, or call `close`. Its calls raise a `ConnectionError` once
    the buffer's owner has gone.

    Args:
        ticket: How to reach the buffer, which `TorchReplayBuffer.writer` supplies.
    """

    def __init__(self, ticket: Ticket) -> None:
        self._ticket, self._is_closed = ticket, False
        self._outbox: _Outbox | None = None

    def add(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in one step, with the checks of the buffer's own `add`.

        Args:
            env_mask: Booleans, False for each of the writer's environments with no real transition.
            **fields: As for the buffer. A writer of a range of environments takes an axis for them.
        """
        outbox = self._connect() if self._outbox is None else self._outbox
        with outbox.lock:
            # A short cut, since passing the fields on by name is slow.
            if env_mask is not None or not outbox.write_row(fields):
                outbox.add(env_mask=env_mask, **fields)
            outbox.send_if_due()

    def extend(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in many steps.

        Args:
            env_mask: As for `add`, with a time axis in front.
            **fields: As for `add`, with a time axis in front of each.
        """
        outbox = self._connect() if self._outbox is None else self._outbox
        with outbox.lock:
            outbox.extend(env_mask=env_mask, **fields)
            outbox.send_if_due()

    def flush(self) -> None:
        """Send what is unsent, and wait until the buffer has stored it all."""
        if self._outbox is not None:
            self._outbox.send(wait=True)

    def close(self) -> None:
        """Flush and disconnect. Copies of this writer in other processes stay usable."""
        outbox, self._outbox, self._is_closed = self._outbox, None, True
        if outbox is not None:
            outbox.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and self._outbox is not None:
            self._outbox.abandon(wait=isinstance(error, Exception))
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        self.flush()
        ticket = self._ticket
        if ticket.owner_node is None and ticket.owner_pid == os.getpid():
            ticket = ticket._replace(owner_node=ray_node())
        return Writer, (ticket,)

    def _connect(self) -> "_Outbox":
        if self._is_closed:
            raise ValueError("the writer is closed: get another from buffer.writer(env)")
        self._outbox = _Outbox(self._ticket)
        _connected.add(self)
        # Unlike `atexit`, this also runs as a child of `multiprocessing` ends.
        Finalize(self, self._outbox.abandon, exitpriority=10)
        return self._outbox


class _Outbox(Ring):
    """A small ring of unsent transitions, so that they are checked and copied as in a buffer."""

    def __init__(self, ticket: Ticket) -> None:
        node, count = ticket.owner_node, len(ticket.envs)
        self._client = RelayedClient(node) if node and ray_node() not in (node, None) else Client()
        self._failure: Exception | None = None
        self._client.connect(ticket.address)
        schema, dtypes, largest_chunk = self._call(ticket.envs, wait=True)
        place = choose_place(torch.device("cpu"), None, None, False)
        super().__init__(count, count if ticket.has_env_axis else None, dtypes, place)
        self._chunk = min(ticket.chunk, largest_chunk)
        self._sent, self._due = 0, time.monotonic() + CHUNK_SECONDS
        if schema is not None:
            self._start(Schema.from_state(schema))

    def write_row(self, fields: dict[str, Any]) -> bool:
        storage = self._storage
        return storage is not None and not self._env_axis and storage.write_row(fields)

    def send_if_due(self) -> None:
        if self._fill.written - self._sent >= self._chunk or time.monotonic() >= self._due:
            self.send(wait=False)

    def send(self, wait: bool) -> None:
        with self.lock:
            ids, self._sent, chunk = np.arange(self._sent, self.written), self.written, None
            if len(ids):
                chunk = self._schema, *self.stored_rows(ids)
            self._call(chunk, wait)
            self._due = time.monotonic() + CHUNK_SECONDS

    def close(self) -> None:
        if self._failure is None:
            self.send(wait=False)
            self._call("close", wait=True)
            self._fail(ValueError("the writer is closed"))

    def abandon(self, wait: bool = False) -> None:
        """Leave as a writer that died would, so that a successor starts new episodes."""
        if self._failure is None:
            with suppress(Exception):
                self.send(wait)
            self._fail(ValueError("the writer is closed"))

    def _call(self, message: Any, wait: bool) -> Any:
        if self._failure is not None:
            raise self._failure.with_traceback(None)
        try:
            return self._client.send(encoded(message), wait)
        except BaseException as error:  # After Ctrl-C too, half a message may have gone.
            interrupted = ConnectionError("the writer was interrupted as it sent a chunk")
            self._fail(error if isinstance(error, Exception) else interrupted)
            raise

    def _fail(self, error: Exception) -> None:
        self._failure, self._due = error, 0.0
        self._client.close()

    def _start(self, schema: Schema) -> Storage:
        row_bytes = 1 + sum(leaf.nbytes for leaf in schema.leaves)
        self._chunk = min(self._chunk, 1 + CHUNK_BYTES // row_bytes)
        self.capacity = self._chunk + self.num_envs
        self._fill, self._schema = self._new_fill(0, self.capacity), schema.get_state()
        self._storage = Storage(schema, self._fill, self.num_envs, self.place, None)
        return self._storage

    def _store(self, schema: Schema, rows: list[np.ndarray], envs: np.ndarray | None) -> None:
        storage, first = self._storage or self._start(schema), 0
        storage.widen_for(rows, range(len(rows)))
        while first < len(rows[0]):
            self.send_if_due()
            piece = slice(first, first := first + self._chunk - (self.written - self._sent))
            storage.extend([each[piece] for each in rows], None if envs is None else envs[piece])


_connected: "weakref.WeakSet[Writer]" = weakref.WeakSet()


def _forget_connections() -> None:
    """The parent sends its own unsent transitions, and a forked child connects anew."""
    for writer in _connected:
        writer._outbox = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_connections)
