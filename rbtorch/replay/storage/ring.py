"""The ring of rows under every feature of the buffer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._state import chunks
from rbtorch.replay.devices import as_bits, download, upload
from rbtorch.replay.storage.env_links import EnvLinks
from rbtorch.replay.storage.frames import FramePool
from rbtorch.replay.storage.memory import ForkWatch
from rbtorch.replay.storage.on_device import DeviceFill, DeviceLinks
from rbtorch.replay.storage.row_writer import row_writer, step_writer
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import (
    Column,
    Late,
    PackedTable,
    Place,
    TorchTable,
    uninterrupted,
)
from rbtorch.samplers import Fill

LARGEST_EXACT_FLOAT32 = 2**24


class Storage:
    """Row `id` lives in slot `id % capacity` of a table with one column a leaf.

    With a `frame_stack`, the columns of `obs` and `next_obs` hold indices into frame pools.
    """

    def __init__(
        self, schema: Schema, fill: Fill, num_envs: int, place: Place, frame_stack: int | None
    ) -> None:
        self.schema, self.fill, self.place = schema, fill, place
        #: The id of the first row since the buffer was made or cleared. While that row is stored,
        #: each environment's oldest row is known to start an episode.
        self.origin = fill.written
        columns = [Column(leaf.dtype, leaf.shape) for leaf in schema.leaves]
        shared = _shared_leaves(schema, frame_stack) if frame_stack else []
        frames = []
        for obs, next_obs, stack_axes in shared:
            leaf = schema.leaves[obs]
            frames.append(Column(leaf.dtype, leaf.shape[len(stack_axes) :]))
            columns[obs] = columns[next_obs] = Column(np.dtype(np.int32), stack_axes)
            leaf.provisional = schema.leaves[next_obs].provisional = False
        place.require(fill.capacity, columns + frames)

        self.table = place.table(fill.capacity, columns)
        self.links = EnvLinks(num_envs, fill)
        self.device_links = (
            DeviceLinks(self.links, fill, place.device) if isinstance(fill, DeviceFill) else None
        )
        self.shared = [
            (obs, next_obs, FramePool(frame, axes, fill.capacity, num_envs, place))
            for (obs, next_obs, axes), frame in zip(shared, frames, strict=True)
        ]
        self.pools = {leaf: pool for *pair, pool in self.shared for leaf in pair}
        self.fork_watch = None if place.memmap_dir is None else ForkWatch()
        #: Where tensors may be written from as they are. Frames are compared on the host.
        self.direct_device = None if place.is_host or shared else place.device
        self._bfloat16 = [index for index, leaf in enumerate(schema.leaves) if leaf.is_bfloat16]
        self._make_writers()

    def _make_writers(self) -> None:
        #: The quick ways to write one step, without and with an axis of environments.
        self.write_row, self.write_step = row_writer(self), step_writer(self)

    @property
    def nbytes(self) -> int:
        pools = sum(pool.nbytes for *_, pool in self.shared)
        return self.table.nbytes + self.links.nbytes + pools

    def extend(self, values: Sequence[np.ndarray], envs: np.ndarray | None) -> None:
        """Write rows, each from the environment that `envs` names."""
        if not self.place.has_float64:  # But a saved buffer may have.
            values = [
                each if each.dtype == leaf.dtype else leaf.convert(each, each.shape[:1])
                for leaf, each in zip(self.schema.leaves, values, strict=True)
            ]
        if not self.shared:
            self._write_whole(values, envs)
            return
        count, size = len(values[0]), min(pool.piece for *_, pool in self.shared)
        streams = np.zeros(count, np.int64) if envs is None else envs.astype(np.int64)
        for first in range(0, count, size):
            piece, row = slice(first, first + size), self.fill.written
            rows, ids = [each[piece] for each in values], np.arange(row, row + len(streams[piece]))
            for obs, next_obs, pool in self.shared:
                pool.store(rows[obs], rows[next_obs], row, streams[piece])
                indices = pool.uses.take(ids % len(pool.uses), axis=0)
                rows[obs], rows[next_obs] = indices[:, 0], indices[:, 1]
            self._write_whole(rows, None if envs is None else envs[piece])

    def overwrite(
        self, ids: np.ndarray, values: dict[int, Any], afterwards: Callable[[], None]
    ) -> None:
        """Change some leaves of distinct stored rows."""
        for leaf in values.keys() & self.pools.keys():
            values[leaf] = self.pools[leaf].changed(self.table.read(leaf, ids), values[leaf])

        def commit() -> None:
            for leaf, each in values.items():
                self.table.write(leaf, ids % self.fill.capacity, each)
            for *pair, pool in self.shared:
                for leaf in values.keys() & pair:
                    pool.adopt(ids, pair.index(leaf), values[leaf])
            afterwards()

        uninterrupted(commit)

    def copy_from(self, other: "Storage", start: int) -> None:
        """Write the rows of `other` from the id `start` on."""
        self.origin, row_bytes = other.origin, 8 + sum(leaf.nbytes for leaf in self.schema.leaves)
        for piece in chunks(start, other.fill.written, row_bytes):
            ids = np.arange(piece.start, piece.stop)
            self.extend(other.read_rows(ids), other.links.envs(ids))

    def _write_whole(self, values: Sequence[Any], envs: np.ndarray | None) -> None:
        # Stopping half-way would leave old rows with some columns of the new ones.
        if self.device_links is None:
            uninterrupted(self._write_from, self.fill.written, values, envs)
            return
        for piece in chunks(0, len(values[0]), sum(each[:1].nbytes for each in values)):
            start, rows = self.fill.written, upload([x[piece] for x in values], self.place.device)
            self.device_links.note_host_write(start, len(rows[0]))
            uninterrupted(self._write_from, start, rows, None if envs is None else envs[piece])

    def _write_from(
        self, start: int, values: Sequence[np.ndarray], envs: np.ndarray | None
    ) -> None:
        """Safe to repeat."""
        fill, count = self.fill, len(values[0])
        skipped = max(count - fill.capacity, 0)
        slot = (start + skipped) % fill.capacity
        wrap = min(count, skipped + fill.capacity - slot)
        parts = [(slice(slot, slot + wrap - skipped), slice(skipped, wrap))]
        parts += [(slice(count - wrap), slice(wrap, count))] if wrap < count else []
        for slots, rows in parts:
            sources = None if envs is None else envs[rows]
            for column, each in enumerate(values):
                self.table.write(column, slots, each[rows], sources)
        fill.advance(start + count - fill.written)
        if envs is not None:
            self.links.link(envs)
        if self.fork_watch is not None:
            self.fork_watch.publish(fill.oldest)

    def widen_for(self, values: Any, leaves: Iterable[int]) -> None:
        """Turn to floats each provisional leaf that `values` holds fractions for, there too."""
        for index in leaves:
            leaf = self.schema.leaves[index]
            if leaf.provisional and values[index].dtype not in (leaf.dtype, leaf.torch_dtype):
                stored = self.read(index, np.arange(self.fill.oldest, self.fill.written))
                largest = max(np.abs(each).max(initial=0) for each in (stored, values[index]))
                is_wide = largest > LARGEST_EXACT_FLOAT32 and self.place.has_float64
                name = "float64" if is_wide else "float32"
                self.schema.leaves[index] = replace(leaf, dtype_name=name, provisional=False)
                self.table.retype(index, np.dtype(name))
                self._make_writers()
                values[index] = values[index].astype(name)

    def read(self, leaf: int, ids: np.ndarray) -> np.ndarray:
        """One leaf of some rows, on the host."""
        stored = self.table.read(leaf, ids)
        return self.pools[leaf].read(stored) if leaf in self.pools else stored

    def read_rows(self, ids: np.ndarray) -> list[np.ndarray]:
        """Every leaf of some rows, on the host."""
        leaves = self.schema.leaves
        if isinstance(self.table, PackedTable):
            return [self.read(leaf, ids) for leaf in range(len(leaves))]
        arrays = download([*map(as_bits, self.gather_rows(ids))])
        return [array.view(leaf.dtype) for array, leaf in zip(arrays, leaves, strict=True)]

    def numbers(self, leaf: int, ids: np.ndarray) -> np.ndarray:
        """As `read`, in a dtype that NumPy can compute with."""
        return self.schema.leaves[leaf].to_numbers(self.read(leaf, ids))

    def gather(self, leaf: int, ids: Tensor) -> Tensor:
        """One leaf of some rows on a device."""
        assert isinstance(self.table, TorchTable)
        stored = self.table.gather(leaf, ids)
        stored = self.pools[leaf].gather(stored) if leaf in self.pools else stored
        return stored.view(self.schema.leaves[leaf].torch_dtype)

    def gather_rows(self, ids: Any, late: Late = (), late_ids: Any = None) -> list[Tensor]:
        """Every leaf of some rows, on the storage's device; those in `late` from `late_ids`."""
        if not isinstance(self.table, PackedTable):
            ids, late_ids = upload([ids, late_ids if late else ids[:0]], self.place.device)
            leaves = range(len(self.schema.leaves))
            return [self.gather(leaf, late_ids if leaf in late else ids) for leaf in leaves]
        arrays = self.table.lend_rows(ids, late, late_ids)
        if self.pools:
            arrays = [*arrays]
            for obs, next_obs, pool in self.shared:
                arrays[obs], arrays[next_obs] = pool.lend(arrays[obs], arrays[next_obs])
        tensors = [*map(torch.from_numpy, arrays)]
        for leaf in self._bfloat16:
            tensors[leaf] = tensors[leaf].view(torch.bfloat16)
        return tensors


def _shared_leaves(schema: Schema, frame_stack: int) -> list[tuple[int, int, tuple[int, ...]]]:
    """Each leaf of `obs`, its twin in `next_obs`, and its stack axis if it has one."""
    twins = {schema.leaves[index].path[1:]: index for index in schema.under("next_obs")}
    shared: list[tuple[int, int, tuple[int, ...]]] = []
    for index in schema.under("obs"):
        leaf = schema.leaves[index]
        twin_index = twins.get(leaf.path[1:])
        twin = None if twin_index is None else schema.leaves[twin_index]
        if twin is None or (twin.shape, twin.dtype_name) != (leaf.shape, leaf.dtype_name):
            raise ValueError(
                f"deduplicate needs a next_obs like {leaf.name!r}: "
                f"{leaf.dtype_name} of shape {leaf.shape}"
            )
        is_stack = frame_stack > 1 and leaf.shape[:1] == (frame_stack,)
        shared.append((index, twins[leaf.path[1:]], (frame_stack,) if is_stack else ()))
    if not shared:
        raise ValueError("deduplicate needs the fields 'obs' and 'next_obs'")
    if frame_stack > 1 and not any(axes for *_, axes in shared):
        shapes = [schema.leaves[index].shape for index, *_ in shared]
        raise ValueError(
            f"frame_stack={frame_stack} needs an 'obs' whose first axis has that length, "
            f"but its shape is {', '.join(map(str, shapes))}"
        )
    return shared
