"""How a monitor follows a buffer that knows nothing about it."""

from typing import Any, Protocol

import numpy as np

from rbtorch.replay.storage.on_device import DeviceFill
from rbtorch.replay.storage.ring import Storage


class Listener(Protocol):
    """`fields` nests NumPy arrays led by a row axis. They may alias the writer's memory.

    Every call is made under `buffer.lock`. A listener may also have `on_reset()`, which is called
    after `resize` or `clear`: rows may have gone and the capacity changed, but ids count on.
    If it has `on_sequences(last, length, burn_in, pad, cross_episodes)`, that is called for
    sequences in place of `on_batch`. Of rows on a device it hears late: see `Backlog`.
    """

    def on_row(self) -> None:
        """One row was written, which the listener may read from the buffer later."""

    def catch_up(self) -> None:
        """Many rows may be overwritten next: read those that `on_row` announced now."""

    def on_rows(self, fields: dict[str, Any], envs: np.ndarray | None) -> None:
        """Rows were written, in order of id; `envs` is None for a single environment."""

    def on_batch(self, ids: np.ndarray) -> None:
        """A batch was drawn. A sequence counts as its newest row."""

    def on_block(self, fields: dict[str, Any], ids: np.ndarray) -> None:
        """Each step `t` of a block wrote row `t` of `fields` and then drew `ids[t]`."""


def tell_of_draw(listeners: list[Listener], layout: tuple[Any, ...], ids: np.ndarray) -> None:
    for listener in listeners:
        if layout and hasattr(listener, "on_sequences"):
            listener.on_sequences(ids, *layout)
        else:
            listener.on_batch(ids)


class Backlog:
    """Writes and draws on a device that listeners have yet to hear of.

    Their rows are copied to the host in one block, and listeners then hear of each call in turn.
    """

    MOST_CALLS, MOST_BYTES = 512, 128 << 20

    def __init__(self, storage: Storage) -> None:
        assert isinstance(storage.fill, DeviceFill)
        self._storage, self._fill, self._start = storage, storage.fill, storage.fill.written
        row_bytes = 1 + sum(leaf.nbytes for leaf in storage.schema.leaves)
        self._room = min(storage.fill.capacity, self.MOST_BYTES // row_bytes)
        self._count = 0
        #: For a write, the rows written after it; for a draw, its layout and ids.
        self._calls: list[Any] = []

    def has_room_for(self, rows: int) -> bool:
        return rows <= self._room and self._count < self.MOST_CALLS

    def note_write(self, rows: int) -> None:
        self._room, self._count = self._room - rows, self._count + 1
        calls, known = self._calls, self._fill.known
        self._fill.defer(lambda: calls.append(known.written))

    def note_draw(self, layout: tuple[Any, ...], ids: Any) -> None:
        self._count, calls = self._count + 1, self._calls
        self._fill.defer(lambda found: calls.append((layout, found)), ids)

    def tell(self, listeners: list[Listener]) -> None:
        storage, heard = self._storage, 0
        ids = np.arange(self._start, self._fill.written)
        rows, envs = storage.read_rows(ids) if len(ids) else [], storage.links.envs(ids)
        for call in self._calls:
            if isinstance(call, tuple):
                tell_of_draw(listeners, *call)
            elif (end := call - self._start) > heard:
                fields = storage.schema.numbers([each[heard:end] for each in rows])
                for listener in listeners:
                    listener.on_rows(fields, None if envs is None else envs[heard:end])
                heard = end
