"""The half of the buffer that takes rows in, and tells listeners of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from rbtorch._checks import whole_number
from rbtorch.replay.ids import real_places
from rbtorch.replay.listener import Listener
from rbtorch.replay.locks import new_lock
from rbtorch.replay.reading.episodes import end_flags, marked_ends
from rbtorch.replay.storage.leaf import dtype_name
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema, count_steps
from rbtorch.replay.storage.tables import Place
from rbtorch.samplers import Fill


class Ring(ABC):
    def __init__(
        self, capacity: int, num_envs: int | None, dtypes: Mapping[str, Any] | None, place: Place
    ) -> None:
        self._env_axis = () if num_envs is None else (whole_number("num_envs", num_envs),)
        self.num_envs = math.prod(self._env_axis)
        self.capacity = self._checked_capacity(capacity)
        self.place = place
        self._dtypes = {name: dtype_name(dtype) for name, dtype in (dtypes or {}).items()}
        self._fill = Fill(size=0, written=0, capacity=self.capacity)
        self._storage: Storage | None = None
        #: Held by every call. Hold it yourself to make several calls as one; it is re-entrant.
        self.lock = new_lock()
        #: Who is told of each write and draw, such as a monitor.
        self.listeners: list[Listener] = []

    @abstractmethod
    def _start(self, schema: Schema) -> Storage:
        """Make the storage for the first rows, or refuse their fields."""

    def __len__(self) -> int:
        return self._fill.size

    @property
    def written(self) -> int:
        """How many rows were ever written, which is the id of the next one."""
        return self._fill.written

    @property
    def nbytes(self) -> int:
        """The bytes allocated for rows; 0 until the first row shows their size."""
        return 0 if self._storage is None else self._storage.nbytes

    def add(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in one step. `env_mask` is False for environments with no real transition."""
        with self.lock:
            storage = self._storage
            if storage is None:
                pass
            elif self._env_axis:
                for listener in self.listeners:
                    listener.catch_up()
                rows = storage.write_step(fields, env_mask)
                if rows is not None:
                    if self.listeners:
                        self._announce(storage, *self._real_rows(rows, env_mask, self._env_axis))
                    return
            elif env_mask is None and storage.write_row(fields):
                for listener in self.listeners:
                    listener.on_row()
                return
            self._write(fields, env_mask, self._env_axis)

    def extend(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in many steps: as `add`, with a time axis in front of every field."""
        with self.lock:
            self._write(fields, env_mask, (count_steps(fields), *self._env_axis))

    def truncate_episodes(self) -> None:
        """Mark every unfinished episode as truncated, before environments are reset early."""
        with self.lock:
            storage = self._storage
            if storage is None:
                return
            if "truncated" not in storage.schema.structure:
                raise ValueError("truncate_episodes needs rows with a field 'truncated'")
            newest = storage.links.newest()
            unfinished = newest[~marked_ends(storage, end_flags(storage.schema), newest)]
            for leaf in storage.schema.under("truncated"):
                storage.table.write(leaf, unfinished % self.capacity, True)

    def filled_storage(self) -> Storage:
        """The ring itself, for rbtorch's own packages. `resize` and `clear` replace it."""
        return self._storage or self._refuse_empty()

    def stored_rows(self, ids: np.ndarray) -> tuple[dict[str, Any], np.ndarray | None]:
        """Rows as a listener would have been given them."""
        with self.lock:
            storage = self.filled_storage()
            leaves = [storage.read(leaf, ids) for leaf in range(len(storage.schema.leaves))]
            return storage.schema.numbers(leaves), storage.links.envs(ids)

    def _refuse_empty(self) -> NoReturn:
        raise ValueError("the buffer is empty: add a row before sampling")

    def _checked_capacity(self, capacity: int) -> int:
        if whole_number("capacity", capacity) < self.num_envs:
            raise ValueError(
                f"capacity={capacity} cannot hold one step of num_envs={self.num_envs}"
            )
        return int(capacity)

    def _write(self, fields: dict[str, Any], env_mask: Any, lead: tuple[int, ...]) -> None:
        storage = self._storage
        schema = (
            storage.schema
            if storage
            else self.place.fitted(Schema.learn(fields, lead, self._dtypes))
        )
        rows, envs = self._real_rows(schema.convert(fields, lead), env_mask, lead)
        if not len(rows[0]):
            return
        for listener in self.listeners:
            listener.catch_up()
        storage = storage or self._start(schema)
        rows = storage.widened_for(rows)
        storage.extend(rows, envs)
        self._announce(storage, rows, envs)

    def _real_rows(
        self, rows: list[np.ndarray], env_mask: Any, lead: tuple[int, ...]
    ) -> tuple[list[np.ndarray], np.ndarray | None]:
        """The rows that the mask keeps, along one axis, and their environments."""
        count = math.prod(lead)
        if len(lead) != 1:
            rows = [each.reshape((count, *each.shape[len(lead) :])) for each in rows]
        real = np.arange(count) if env_mask is None else real_places(env_mask, lead)
        if len(real) < count:
            rows = [each[real] for each in rows]
        return rows, real % self.num_envs if self.num_envs > 1 else None

    def _announce(self, storage: Storage, rows: list[np.ndarray], envs: np.ndarray | None) -> None:
        for listener in self.listeners if len(rows[0]) else ():
            listener.on_rows(storage.schema.numbers(rows), envs)
