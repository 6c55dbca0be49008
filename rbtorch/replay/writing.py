"""The half of the buffer that takes rows in, and tells listeners of them."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch

from rbtorch._checks import whole_number
from rbtorch._trees import row_count
from rbtorch.replay.devices import is_on
from rbtorch.replay.ids import as_ids, latest_of_stored, real_places
from rbtorch.replay.listener import Backlog, Listener
from rbtorch.replay.locks import guard_at_forks
from rbtorch.replay.reading.episodes import end_flags, marked_ends
from rbtorch.replay.reading.reader import Reader
from rbtorch.replay.storage.leaf import as_array, dtype_name
from rbtorch.replay.storage.on_device import DeviceFill
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema, count_steps
from rbtorch.replay.storage.tables import Place, TorchTable
from rbtorch.samplers import Fill

LARGEST_CAPACITY = 10**12


class Ring(ABC):
    def __init__(
        self, capacity: int, num_envs: int | None, dtypes: Mapping[str, Any] | None, place: Place
    ) -> None:
        self._env_axis = () if num_envs is None else (whole_number("num_envs", num_envs),)
        self.num_envs = math.prod(self._env_axis)
        self.capacity = self._checked_capacity(capacity)
        self.place = place
        self._dtypes = {name: dtype_name(dtype) for name, dtype in (dtypes or {}).items()}
        #: Held by every call. Hold it yourself to make several calls as one; it is re-entrant.
        self.lock = threading.RLock()
        self._fill = self._new_fill(0, self.capacity)
        self._storage: Storage | None = None
        self._reader: Reader | None = None
        #: Who is told of each write and draw, such as a monitor.
        self.listeners: list[Listener] = []
        self._backlog: Backlog | None = None
        #: True in a forked child, until its first write.
        self._is_inherited = False
        #: Where writers' transitions arrive.
        self._inbox: Any = None
        guard_at_forks(self)

    @abstractmethod
    def _start(self, schema: Schema) -> Storage:
        """Make the storage for the first rows, or refuse their fields."""

    def __len__(self) -> int:
        return self._fill.size

    @property
    def written(self) -> int:
        """How many transitions were ever added, which is the id of the next one."""
        return self._fill.written

    @property
    def nbytes(self) -> int:
        """The bytes allocated for transitions; 0 until the first one is added."""
        return 0 if self._storage is None else self._storage.nbytes

    def add(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in one step.

        Args:
            env_mask: `[num_envs]` booleans, False for environments with no real transition.
            **fields: Arrays, tensors or numbers, or dicts and tuples of them. With `num_envs`, each
                starts with the axis `[num_envs]`.
        """
        with self.lock:
            storage = self._storage
            if storage is None or self._is_inherited:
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
        """Copy in many steps.

        Args:
            env_mask: As for `add`, with a time axis in front.
            **fields: As for `add`, with a time axis in front of each.
        """
        with self.lock:
            self._write(fields, env_mask, (count_steps(fields), *self._env_axis))

    def update(self, ids: Any, /, **fields: Any) -> int:
        """Overwrite some fields of stored transitions. Those that are gone are skipped.

        Values are checked as in `add`, and a refusal changes nothing.

        Args:
            ids: Ids of any shape, such as `batch.ids`. Of an id that is repeated, the last value
                stands, so leave out padding: `batch.ids[batch.mask]`.
            **fields: The new values, each of which starts with the axes of `ids`.

        Returns:
            How many transitions were changed.
        """
        ids = as_array("ids", ids)
        lead, ids = ids.shape, as_ids(ids)
        if not fields:
            raise ValueError("update needs at least one named field, as in update(ids, reward=...)")
        with self.lock:
            places, reader = latest_of_stored(ids, self._fill), self._reader
            if reader is None:
                return 0
            storage, values = reader.storage, {}
            for index, value in storage.schema.some_values(fields).items():
                leaf = storage.schema.leaves[index]
                value = leaf.convert_on(storage.direct_device, value, lead)
                values[index] = value.reshape(len(ids), *leaf.shape)[places]
            if len(places):
                self._before_writing()
                storage.widen_for(values, values)
                storage.overwrite(ids[places], values, partial(reader.revise, ids[places], values))
            return len(places)

    def truncate_episodes(self, envs: int | Sequence[int] | None = None) -> None:
        """Mark unfinished episodes as truncated, before environments are reset early.

        Args:
            envs: The environments to mark; all of them by default.
        """
        chosen = None if envs is None else self._checked_envs(envs)
        with self.lock:
            storage = self._storage
            if storage is None:
                return
            if "truncated" not in storage.schema.structure:
                raise ValueError("truncate_episodes needs transitions with a field 'truncated'")
            self.catch_up()
            newest = storage.links.newest()
            if chosen is not None and (sources := storage.links.envs(newest)) is not None:
                newest = newest[np.isin(sources, chosen)]
            unfinished = newest[~marked_ends(storage, end_flags(storage.schema), newest)]
            for leaf in storage.schema.under("truncated"):
                storage.table.write(leaf, unfinished % self.capacity, True)

    def add_rows(self, fields: dict[str, Any], envs: Any, learnt: Schema | None = None) -> None:
        """Add transitions of chosen environments, in order. For rbtorch's own packages.

        Args:
            fields: Arrays `[n, ...]` by name.
            envs: The environment's index: one for all transitions, or `[n]`.
            learnt: The schema that an empty buffer takes.
        """
        with self.lock:
            lead, storage = (row_count(fields),), self._storage
            schema = (
                storage.schema
                if storage
                else self.place.fitted(learnt or Schema.learn(fields, lead, self._dtypes))
            )
            sources = np.full(lead, envs) if self.num_envs > 1 else None
            self._store(schema, schema.convert(fields, lead), sources)

    def filled_storage(self) -> Storage:
        """The ring itself, for rbtorch's own packages. `resize` and `clear` replace it."""
        return self._storage or self._refuse_empty()

    def stored_rows(self, ids: np.ndarray) -> tuple[dict[str, Any], np.ndarray | None]:
        """Read transitions as a listener receives them. For rbtorch's own packages.

        Args:
            ids: Their ids, `[n]`.

        Returns:
            The fields as arrays `[n, ...]`, and each transition's environment if there are several.
        """
        with self.lock:
            storage = self.filled_storage()
            return storage.schema.numbers(storage.read_rows(ids)), storage.links.envs(ids)

    def catch_up(self) -> None:
        """Fetch from the device what the host and listeners have yet to hear of."""
        with self.lock:
            if isinstance(self._fill, DeviceFill):
                self._fill.settle()
            backlog, self._backlog = self._backlog, None
            if backlog is not None:
                backlog.tell(self.listeners)

    def _new_fill(self, written: int, capacity: int) -> Fill:
        if self.place.is_host:
            return Fill(0, written, capacity)
        return DeviceFill(0, written, capacity, self.lock)

    def _refuse_empty(self) -> NoReturn:
        raise ValueError("the buffer is empty: add a transition before sampling")

    def _checked_capacity(self, capacity: int) -> int:
        if whole_number("capacity", capacity, maximum=LARGEST_CAPACITY) < self.num_envs:
            raise ValueError(
                f"capacity={capacity} cannot hold one step of num_envs={self.num_envs}"
            )
        return int(capacity)

    @staticmethod
    def _are_several(envs: Any) -> bool:
        return isinstance(envs, range) or np.ndim(envs) > 0

    def _checked_envs(self, envs: Any) -> tuple[int, ...]:
        numbers = []
        for env in envs if self._are_several(envs) else [envs]:
            numbers.append(whole_number("env", env, 0))
            if env >= self.num_envs:
                raise ValueError(
                    f"there is no environment {env}: the buffer has num_envs={self.num_envs}, "
                    "counted from 0"
                )
        if not 0 < len(numbers) == len(set(numbers)):
            raise ValueError(f"give at least one environment, and none twice, not {envs!r}")
        return tuple(numbers)

    def _warn_of_fork(self, stacklevel: int) -> None:
        self._is_inherited = False
        warnings.warn(
            "this process is writing to its own copy of a buffer that it got through fork, so the "
            "parent process will not see the change. To write to the parent's buffer, pass this "
            "process a buffer.writer(env)",
            stacklevel=stacklevel,
        )

    def _before_writing(self, stacklevel: int = 4) -> None:
        if self._is_inherited:
            self._warn_of_fork(stacklevel)
        self.catch_up()
        for listener in self.listeners:
            listener.catch_up()

    def _write(self, fields: dict[str, Any], env_mask: Any, lead: tuple[int, ...]) -> None:
        storage = self._storage
        schema = (
            storage.schema
            if storage
            else self.place.fitted(Schema.learn(fields, lead, self._dtypes))
        )
        device = storage.direct_device if storage else None
        rows = schema.convert(fields, lead, device)
        if storage and device and True in [is_on(device, each) for each in (*rows, env_mask)]:
            self._write_on_device(storage, rows, env_mask, lead)
            return
        rows, envs = self._real_rows(rows, env_mask, lead)
        if len(rows[0]):
            self._store(schema, rows, envs)

    def _store(self, schema: Schema, rows: list[np.ndarray], envs: np.ndarray | None) -> None:
        self._before_writing(6)
        storage = self._storage or self._start(schema)
        storage.widen_for(rows, range(len(rows)))
        storage.extend(rows, envs)
        self._announce(storage, rows, envs)

    def _write_on_device(
        self, storage: Storage, rows: list[Any], mask: Any, lead: tuple[int, ...]
    ) -> None:
        assert storage.device_links is not None and isinstance(storage.table, TorchTable)
        count = math.prod(lead)
        if is_on(self.place.device, mask) and (mask.shape, mask.dtype) == (lead, torch.bool):
            mask = mask.reshape(count)
        elif mask is not None:
            mask = np.isin(np.arange(count), real_places(mask, lead))
        storage.widen_for(rows, range(len(rows)))
        rows = [each.reshape((count, *each.shape[len(lead) :])) for each in rows]
        most = self.capacity - self.capacity % self.num_envs
        for first in range(0, count, most):
            piece, size = slice(first, first + most), min(most, count - first)
            backlog = self._backlog_with_room(size) if self.listeners or self._backlog else None
            storage.device_links.write(
                storage.table, [each[piece] for each in rows], None if mask is None else mask[piece]
            )
            if backlog is not None:
                backlog.note_write(size)

    def _backlog_with_room(self, rows: int) -> Backlog:
        if self._backlog is not None and not self._backlog.has_room_for(rows):
            self.catch_up()
        self._backlog = self._backlog or Backlog(self.filled_storage())
        return self._backlog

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
