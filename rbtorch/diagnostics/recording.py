"""The listener that a monitor puts on a buffer: it notes each call and does the sums in blocks."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from rbtorch._jit import kernel
from rbtorch._trees import join_rows, leaves, map_leaves, row_count, take_rows
from rbtorch.diagnostics.drawn_batches import RecentBatches, Reuse
from rbtorch.diagnostics.estimators.dependence import repeat_groups
from rbtorch.diagnostics.estimators.moments import Series
from rbtorch.diagnostics.estimators.sequences import Layout
from rbtorch.diagnostics.history import History
from rbtorch.diagnostics.probes import Probe, ProbeSet
from rbtorch.replay import TorchReplayBuffer

_BLOCK_ROWS = 2048
_BLOCK_BYTES = 2**22
_BLOCK_DRAWS = 2**16
# Batch means need each stored row's probe values. A huge buffer gets fewer components to fit.
_RING_BYTES = 48 * 10**6


class Recording:
    """Everything known about one buffer. Call `flush` before reading it.

    For each probe, `inputs` is the series `Z` of rows and `outputs` the series `Y` of batch
    means. Both keep time in rows since `first_id`, so a window of one matches that of the other.
    """

    def __init__(self, buffer: TorchReplayBuffer, functions: dict[str, Probe] | None) -> None:
        self.buffer, self._functions = buffer, functions
        #: How often it has begun again, after which earlier figures are of another buffer.
        self.restarts = 0
        #: Called whenever the sums are up to date, which is every few thousand rows or sooner.
        self.after_flush: Callable[[], None] | None = None
        self._begin()

    def _begin(self, batches_a_row: float = 0.0) -> None:
        """Take the stored rows as the first. They came `batches_a_row` batches apart."""
        buffer = self.buffer
        buffer.catch_up()
        self.first_id = buffer.written - len(buffer)
        self.first_batch_at: int | None = None
        self.inputs: dict[str, Series] = {}
        self.outputs: dict[str, Series] = {}
        self.recent = RecentBatches()
        # A row stays in the ring until every batch that could have drawn it is summed.
        try:
            self.reuse = Reuse(buffer.capacity + _BLOCK_ROWS, first_id=buffer.written)
        except MemoryError:
            raise MemoryError(f"a capacity of {buffer.capacity:,} does not fit in memory") from None
        self.block_rows = _BLOCK_ROWS
        self._probes: ProbeSet | None = None
        self._written = self._summed = self.first_id
        self._unread, self._most_unread = 0, 1
        self._rows: list[dict[str, Any]] = []
        self._envs: list[np.ndarray] = []
        self._waiting_ids = np.empty(_BLOCK_DRAWS, np.int64)
        self._batch_sizes: list[int] = []
        self._written_at_batch: list[int] = []
        self._waiting_draws = 0
        self._layout_of_sequences: Layout | None = None
        self._batches_of_sequences = 0

        while self._written < buffer.written:
            self.on_rows(*buffer.stored_rows(self._stored_block(self._written)))
        if batches_a_row and len(buffer):
            self.flush()
            ids = np.arange(self.first_id, buffer.written)
            earlier = (ids - buffer.written) * batches_a_row
            self.history.note_batches_before(ids, earlier.astype(np.int64))

    def on_reset(self) -> None:
        """Figures from before a `resize` or `clear` were those of another buffer."""
        self.restarts += 1
        self._begin(self.batches / max(self.rows, 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy of a buffer has no listeners, so a copied monitor would hear nothing.
        vars(self).update(state)
        self.buffer.listeners.append(self)

    @property
    def rows(self) -> int:
        return self._written - self.first_id

    @property
    def batches(self) -> int:
        return self.recent.count + len(self._batch_sizes)

    @property
    def sequences(self) -> Layout | None:
        """How the latest sequences were drawn, if most batches are of sequences."""
        return self._layout_of_sequences if 2 * self._batches_of_sequences > self.batches else None

    def streams(self) -> tuple[np.ndarray, np.ndarray] | None:
        """As `History.streams`, if they are finite."""
        streams = self.history.streams(self._written) if self._probes else None
        return streams if streams and (np.abs(streams[0]) < 1e15).all() else None

    def repeat_groups(self) -> np.ndarray | None:
        """Each environment's group of those that repeat each other, going by the first probe."""
        streams = self.streams()
        return streams and repeat_groups(streams[0][..., next(iter(self.columns.values()))])

    def latest_draws(self, count: int) -> np.ndarray:
        """The last ids drawn. This and the next two need no `flush`."""
        waiting = self._waiting_ids[: self._waiting_draws][-count:]
        return np.concatenate([self.recent.ids[-count:], waiting])[-count:]

    def was_drawn(self, ids: np.ndarray) -> np.ndarray:
        """For each stored row, whether a batch has held it. One older than the monitor may have."""
        drawn = (self.reuse.uses[ids % len(self.reuse.uses)] > 0) | (ids < self.reuse.first_id)
        waiting = self._waiting_ids[: self._waiting_draws]
        waiting = waiting[waiting >= ids.min(initial=self.buffer.written)]
        return drawn | np.isin(ids, waiting, kind="table")

    def never_drawn(self, start: int, stop: int) -> np.ndarray:
        ids = np.arange(start, stop)
        return ids[~self.was_drawn(ids)]

    def age_in_updates(self) -> float:
        """The mean number of batches drawn between a row's writing and its use."""
        if not len(self.recent):
            return np.nan
        ids, counts = self.recent.latest_with_counts()
        known = ids >= self.history.oldest(self._written)
        return (
            self.history.batches_since(ids[known], counts[known]).mean() if known.any() else np.nan
        )

    def on_row(self) -> None:
        self._unread += 1
        if self._unread >= self._most_unread:
            self.catch_up()

    def catch_up(self) -> None:
        if self._unread:
            ids = np.arange(self._written, self._written + self._unread)
            self._unread = 0
            self.on_rows(*self.buffer.stored_rows(ids))

    def on_rows(self, fields: dict[str, Any], envs: np.ndarray | None) -> None:
        probes = self._probes or self._start(fields)
        first = fields[probes.fields[0]]
        count = len(first) if type(first) is np.ndarray else row_count(fields)
        if self._written + count - self._summed > self.block_rows:
            self.flush()
            if count > self.block_rows:
                for rows in self._blocks(count):
                    self.on_rows(take_rows(fields, rows), None if envs is None else envs[rows])
                return
        copies = {}
        for name in probes.fields:
            value = fields[name]
            copies[name] = value.copy() if type(value) is np.ndarray else map_leaves(np.copy, value)
        self._rows.append(copies)
        if envs is not None:
            self._envs.append(envs.copy())
        self._written += count
        # Unread rows must still be stored, and must fit in this block: batches wait for them.
        room = self.block_rows - (self._written - self._summed)
        self._most_unread = min(room, self.buffer.capacity)
        if room == 0:
            self.flush()

    def on_batch(self, ids: np.ndarray) -> None:
        size = len(ids)
        if self._waiting_draws + size > _BLOCK_DRAWS:
            self.flush()
            if size > len(self._waiting_ids):
                self._waiting_ids = np.empty(size, np.int64)
        # Copied, since thousands of small live arrays slow the allocator for the agent too.
        start, self._waiting_draws = self._waiting_draws, self._waiting_draws + size
        self._waiting_ids[start : start + size] = ids
        self._batch_sizes.append(size)
        self._written_at_batch.append(self._written + self._unread)

    def on_sequences(self, last: np.ndarray, *layout: Any) -> None:
        self._layout_of_sequences = Layout(*layout)
        self._batches_of_sequences += 1
        self.on_batch(last)

    def on_block(self, fields: dict[str, Any], ids: np.ndarray) -> None:
        self.flush()
        for steps in self._blocks(len(ids)):
            block = ids[steps]
            written = self._written + 1 + np.arange(len(block))
            self._written += len(block)
            self._sum_rows(take_rows(fields, steps), None, written)
            self._sum_batches(block.ravel(), np.full(len(block), block.shape[1]), written)
            self._retire(len(block))
        if self.after_flush:
            self.after_flush()

    def flush(self) -> None:
        self.buffer.catch_up()
        self.catch_up()
        new_rows, written = self._written - self._summed, np.array(self._written_at_batch, int)
        if new_rows:
            rows, envs = self._rows, self._envs
            self._rows, self._envs = [], []
            self._sum_rows(join_rows(rows), np.concatenate(envs) if envs else None, written)
            self._most_unread = min(self.block_rows, self.buffer.capacity)
        if self._batch_sizes:
            ids = self._waiting_ids[: self._waiting_draws]
            sizes = np.array(self._batch_sizes)
            self._batch_sizes, self._written_at_batch, self._waiting_draws = [], [], 0
            self._sum_batches(ids, sizes, written)
        self._retire(new_rows)
        if self.after_flush:
            self.after_flush()

    def _blocks(self, count: int) -> list[slice]:
        return [slice(start, start + self.block_rows) for start in range(0, count, self.block_rows)]

    def _stored_block(self, start: int) -> np.ndarray:
        # Until a row shows its size, a block of them might be enormous.
        count = self.block_rows if self._probes else 2
        return np.arange(start, min(start + count, self.buffer.written))

    def _start(self, fields: dict[str, Any]) -> ProbeSet:
        example = take_rows(fields, slice(2))
        try:
            probes = ProbeSet(self._functions, example, _RING_BYTES // (4 * self.buffer.capacity))
        except Exception:
            # The row is stored already, so a caller that goes on must find the buffer usable.
            self.buffer.listeners = [each for each in self.buffer.listeners if each is not self]
            raise
        row_bytes = sum(leaf[0].nbytes for _, leaf in leaves(fields))
        self.block_rows = int(np.clip(_BLOCK_BYTES // max(row_bytes, 1), 1, _BLOCK_ROWS))
        capacity, num_envs = self.buffer.capacity, self.buffer.num_envs
        self.history = History(capacity, _BLOCK_ROWS, probes.width, num_envs, self.first_id)
        self.columns = probes.columns
        for name, components in probes.components.items():
            self.inputs[name] = Series(len(components), self.buffer.num_envs)
            self.outputs[name] = Series(len(components))
        self._probes = probes
        return probes

    def _sum_rows(
        self, fields: dict[str, Any], envs: np.ndarray | None, written_at_batch: np.ndarray
    ) -> None:
        assert self._probes is not None
        values = self._probes(fields)
        ids = np.arange(self._summed, self._written)
        self._summed = self._written
        self.history.add(ids, values, self._probes.episode_ends(fields), envs)
        # A batch was drawn before a row if it was drawn when that row's id was still to come.
        earlier = np.searchsorted(written_at_batch, ids, side="right")
        self.history.note_batches_before(ids, self.recent.count + earlier)
        for name, columns in self._probes.columns.items():
            self.inputs[name].add(values[:, columns], ids - self.first_id, envs)
            self.outputs[name].advance(self.rows)

    def _sum_batches(self, ids: np.ndarray, sizes: np.ndarray, written: np.ndarray) -> None:
        assert self._probes is not None
        means = _batch_means(self.history.values, self.reuse.uses, ids, sizes, self._written)
        times = written - 1 - self.first_id
        for name, columns in self._probes.columns.items():
            self.outputs[name].add(means[:, columns], times)
        self.recent.add(ids, sizes, written)
        if self.first_batch_at is None:
            self.first_batch_at = int(times[0])

    def _retire(self, new_rows: int) -> None:
        oldest = self._written - self.buffer.capacity
        if new_rows and oldest > 0:
            self.reuse.retire(oldest - new_rows, oldest)

    def get_state(self) -> dict[str, Any]:
        """All but the probes' values of stored rows, which `set_state` reads again."""
        self.flush()
        components = self._probes.components if self._probes else {}
        return {
            "layout": self._layout(),
            "restarts": self.restarts,
            "sampler": self._sampler(),
            "first_id": self.first_id,
            "first_batch_at": self.first_batch_at,
            "origins": {name: each.origin for name, each in components.items()},
            "inputs": {name: each.get_state() for name, each in self.inputs.items()},
            "outputs": {name: each.get_state() for name, each in self.outputs.items()},
            "sequences": (self._batches_of_sequences, *(self._layout_of_sequences or ())),
            "recent": self.recent.get_state(),
            "reuse": self.reuse.get_state(),
            "history": self.history.get_state() if self._probes else None,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.flush()
        self.restarts = state.get("restarts", 0)
        saved, layout = state["layout"], self._layout()
        is_resized = saved["capacity"] != layout["capacity"]
        has_other_sampler = state.get("sampler", self._sampler()) != self._sampler()
        if saved["rows written"] == layout["rows written"] and (is_resized or has_other_sampler):
            self.restarts += 1
            self._begin(state["recent"]["count"] / max(self._written - state["first_id"], 1))
            return
        if saved != layout:
            raise ValueError(
                f"this state is of a monitor with {saved}, not {layout}: "
                "attach the same probes to the buffer that was saved with it"
            )
        self.first_id, self.first_batch_at = state["first_id"], state["first_batch_at"]
        self.recent.set_state(state["recent"])
        self.reuse.set_state(state["reuse"])
        self._batches_of_sequences, *drawn_as = state.get("sequences", [0])
        self._layout_of_sequences = Layout(*drawn_as) if drawn_as else None
        if self._probes is None:
            return
        for name, components in self._probes.components.items():
            components.origin = state["origins"][name]
            self.inputs[name].set_state(state["inputs"][name])
            self.outputs[name].set_state(state["outputs"][name])
        for start in range(self._written - len(self.buffer), self._written, self.block_rows):
            ids = self._stored_block(start)
            values = self._probes(self.buffer.stored_rows(ids)[0])
            self.history.values[ids % len(self.history.values)] = values
            # A state of the first release has no history: take its batches as evenly spread.
            span = self.first_id + (self.first_batch_at or 0), self._written
            self.history.note_batches_before(ids, np.interp(ids, span, [0, self.recent.count]))
        if state.get("history"):
            self.history.set_state(state["history"])

    def _sampler(self) -> str:
        sampler = self.buffer.sampler
        # The default repr holds an address, which differs in every process.
        return repr(sampler) if is_dataclass(sampler) else type(sampler).__name__

    def _layout(self) -> dict[str, Any]:
        return {
            "capacity": self.buffer.capacity,
            "num_envs": self.buffer.num_envs,
            "rows written": self._written,
            "components": {name: each.moments.shape[2] for name, each in self.inputs.items()},
        }


@kernel()
def _batch_means(
    ring: np.ndarray, uses: np.ndarray, ids: np.ndarray, sizes: np.ndarray, written: int
) -> np.ndarray:
    """The mean of `ring` over each batch of `ids`. It also counts each draw in `uses`."""
    means = np.zeros((len(sizes), ring.shape[1]))
    # These spare two divisions for every draw.
    lap_start, lap_of_uses = written - written % len(ring), written - written % len(uses)
    first = 0
    for batch, size in enumerate(sizes):
        for draw in range(first, first + size):
            # A slot of the lap before is negative, and so counts from the end.
            slot = ids[draw] - lap_start
            uses[ids[draw] - lap_of_uses] += 1
            for column in range(ring.shape[1]):
                means[batch, column] += ring[slot, column]
        for column in range(ring.shape[1]):
            means[batch, column] /= size
        first += size
    return means
