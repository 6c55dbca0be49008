"""The ring of rows under every feature of the buffer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._state import chunks
from rbtorch.replay.storage.env_links import EnvLinks
from rbtorch.replay.storage.frames import FramePool
from rbtorch.replay.storage.memory import ForkWatch
from rbtorch.replay.storage.row_writer import row_writer, step_writer
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import INTERRUPTS, Column, Late, PackedTable, Place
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
        columns = [Column(leaf.dtype, leaf.shape) for leaf in schema.leaves]
        shared = _shared_leaves(schema, frame_stack) if frame_stack else []
        frames = []
        for obs, next_obs, stack_axes in shared:
            leaf = schema.leaves[obs]
            frames.append(Column(leaf.dtype, leaf.shape[len(stack_axes) :]))
            columns[obs] = columns[next_obs] = Column(np.dtype(np.int32), stack_axes)
            leaf.provisional = schema.leaves[next_obs].provisional = False
        place.require(fill.capacity * sum(column.nbytes for column in columns + frames))

        self.table = place.table(fill.capacity, columns)
        self.links = EnvLinks(num_envs, fill)
        self.shared = [
            (obs, next_obs, FramePool(frame, axes, fill.capacity, num_envs, place))
            for (obs, next_obs, axes), frame in zip(shared, frames, strict=True)
        ]
        self.pools = {leaf: pool for *pair, pool in self.shared for leaf in pair}
        self.fork_watch = None if place.memmap_dir is None else ForkWatch()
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
        if not self.shared:
            self._write_whole(values, envs)
            return
        for row in range(len(values[0])):
            one = slice(row, row + 1)
            self._share_frames([each[one] for each in values], None if envs is None else envs[one])

    def copy_from(self, other: "Storage", start: int) -> None:
        """Write the rows of `other` from the id `start` on."""
        leaves = self.schema.leaves
        for piece in chunks(start, other.fill.written, 8 + sum(leaf.nbytes for leaf in leaves)):
            ids = np.arange(piece.start, piece.stop)
            self.extend(
                [other.read(leaf, ids) for leaf in range(len(leaves))], other.links.envs(ids)
            )

    def _write_whole(self, values: Sequence[np.ndarray], envs: np.ndarray | None) -> None:
        start = self.fill.written
        try:
            self._write_from(start, values, envs)
        except INTERRUPTS:
            # Stopping half-way would leave old rows with some columns of the new ones.
            self._write_from(start, values, envs)
            raise

    def _write_from(
        self, start: int, values: Sequence[np.ndarray], envs: np.ndarray | None
    ) -> None:
        """Safe to repeat."""
        fill, count = self.fill, len(values[0])
        skipped = max(count - fill.capacity, 0)
        slot = (start + skipped) % fill.capacity
        wrap = min(count, skipped + fill.capacity - slot)
        write, slots = self.table.write, slice(slot, slot + wrap - skipped)
        for column, each in enumerate(values):
            write(column, slots, each[skipped:wrap])
            if wrap < count:
                write(column, slice(count - wrap), each[wrap:])
        fill.advance(start + count - fill.written)
        if envs is not None:
            self.links.link(envs)
        if self.fork_watch is not None:
            self.fork_watch.publish(fill.oldest)

    def widened_for(self, values: list[np.ndarray]) -> list[np.ndarray]:
        """Turn to floats each provisional leaf that `values` holds fractions for."""
        for index, leaf in enumerate(self.schema.leaves):
            if leaf.provisional and values[index].dtype.kind == "f":
                stored = self.read(index, np.arange(self.fill.oldest, self.fill.written))
                largest = max(np.abs(each).max(initial=0) for each in (stored, values[index]))
                is_wide = largest > LARGEST_EXACT_FLOAT32 and self.place.has_float64
                name = "float64" if is_wide else "float32"
                self.schema.leaves[index] = replace(leaf, dtype_name=name, provisional=False)
                self.table.retype(index, np.dtype(name))
                self._make_writers()
                values[index] = values[index].astype(name)
        return values

    def read(self, leaf: int, ids: np.ndarray) -> np.ndarray:
        """One leaf of some rows, on the host."""
        stored = self.table.read(leaf, ids)
        return self.pools[leaf].read(stored) if leaf in self.pools else stored

    def numbers(self, leaf: int, ids: np.ndarray) -> np.ndarray:
        """As `read`, in a dtype that NumPy can compute with."""
        return self.schema.leaves[leaf].to_numbers(self.read(leaf, ids))

    def gather_rows(self, ids: np.ndarray, late: Late = (), late_ids: Any = None) -> list[Tensor]:
        """Every leaf of some rows, on the storage's device; those in `late` from `late_ids`."""
        if isinstance(self.table, PackedTable):
            arrays = self.table.lend_rows(ids, late, late_ids)
            if self.pools:
                arrays = [*arrays]
                for leaf, pool in self.pools.items():
                    arrays[leaf] = pool.read(arrays[leaf], for_batch=True)
            tensors = [*map(torch.from_numpy, arrays)]
        else:
            tensors = self.table.gather_rows(ids, late, late_ids)
            for leaf, pool in self.pools.items():
                tensors[leaf] = pool.gather(tensors[leaf].numpy(force=True))
        for leaf in self._bfloat16:
            tensors[leaf] = tensors[leaf].view(torch.bfloat16)
        return tensors

    def _share_frames(self, row: list[np.ndarray], env: np.ndarray | None) -> None:
        """Write one row, with its observations in the pools."""
        stream = 0 if env is None else int(env[0])
        for *_, pool in self.shared:
            pool.reserve()
        for obs, next_obs, pool in self.shared:
            indices = pool.store(row[obs], row[next_obs], self.fill.written, stream)
            row[obs], row[next_obs] = indices[0][None], indices[1][None]
        self._write_whole(row, env)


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
