"""Where episodes end: at a flag, or where an `obs` is not the `next_obs` before it."""

import warnings

import numpy as np

from rbtorch._casts import cast
from rbtorch._jit import kernel
from rbtorch._state import chunks
from rbtorch.replay.storage.env_links import AFTER, BEFORE
from rbtorch.replay.storage.intrinsics import bytes_of, same_bytes
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema

END_FLAGS = ("terminated", "truncated", "done")
OBSERVATIONS = ("obs", "observation", "observations", "state", "states")
# How a row joins the next one of its environment. `ENDS` also stands for "there is none yet".
ENDS, FOLLOWS, JUMPS = 0, 1, 2


def end_flags(schema: Schema) -> list[int]:
    """The leaves that mark the last row of an episode."""
    flags = [index for name in END_FLAGS for index in schema.under(name)]
    for leaf in (schema.leaves[index] for index in flags):
        if leaf.shape not in ((), (1,)):
            raise ValueError(f"field {leaf.name!r} must be one flag a row, not shape {leaf.shape}")
    return flags


def marked_ends(storage: Storage, flags: list[int], ids: np.ndarray) -> np.ndarray:
    ends = np.zeros(len(ids), bool)
    for flag in flags:
        np.logical_or(ends, storage.table.read(flag, ids).ravel(), ends)
    return ends


class Episodes:
    """How each row joins the next. New rows are looked at on reading, which costs `add` nothing.

    A jump in the observation counts as an end unless most rows have one: then the program makes
    its `obs` afresh at each step, and only flags count. All of it follows from the stored rows,
    so a loaded buffer finds the same ends.
    """

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.flags, self.twins = end_flags(storage.schema), _twins(storage.schema)
        self.joins = np.zeros(storage.fill.capacity, np.uint8)
        #: The kinds of join that lie inside an episode, as a bit mask.
        self.inside = FOLLOWS
        self._counts = np.array([storage.fill.capacity, 0, 0])
        self._row_bytes = 64 + sum(2 * storage.schema.leaves[obs].nbytes for obs, _ in self.twins)
        self._seen, self._has_warned = 0, False

    def walk(self, ids: np.ndarray, length: int, forward: bool) -> tuple[np.ndarray, np.ndarray]:
        """Up to `length` rows of the episode from each of `ids`, and how many there are.

        They are in order of time. Where there are too few, the newest is repeated.
        """
        self.catch_up()
        links, oldest = self.storage.links.table, self.storage.fill.oldest
        rows, steps = np.empty((len(ids), length), np.int64), np.empty(len(ids), np.int64)
        _walk(ids, forward, self.joins, self.inside, links, oldest, rows, steps)
        return rows, steps

    def warn_if_unflagged(self) -> None:
        if not self.flags:
            outcome = "all rows count as one episode"
            outcome += " until the observation jumps" if self.twins else ""
            warnings.warn(f"no field is named one of {END_FLAGS}, so {outcome}", stacklevel=3)

    def catch_up(self) -> None:
        storage, fill = self.storage, self.storage.fill
        if self._seen == fill.written:
            return
        for piece in chunks(max(self._seen, fill.oldest), fill.written, self._row_bytes):
            ids = np.arange(piece.start, piece.stop)
            earlier = storage.links.before(ids)
            ends, jumps = marked_ends(storage, self.flags, earlier), np.zeros(len(ids), bool)
            for obs, next_obs in self.twins:
                self._find_jumps(obs, ids, next_obs, earlier, jumps)
            _join(ids, earlier, ends, jumps, fill.oldest, self.joins, self._counts)
        _, follow, jump = self._counts.tolist()
        self.inside = FOLLOWS if jump <= follow + 1 else FOLLOWS | JUMPS
        self._seen = fill.written
        if self.inside & JUMPS and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"in {jump} of {jump + follow} steps the observation is not the next observation "
                "of the step before, so that cannot show where episodes end. Only the flags "
                f"{END_FLAGS} do: set one at every reset, and add rows in order of time",
                stacklevel=2,
            )

    def _find_jumps(
        self, obs: int, ids: np.ndarray, next_obs: int, earlier: np.ndarray, jumps: np.ndarray
    ) -> None:
        storage = self.storage
        seen, expected = storage.table.read(obs, ids), storage.table.read(next_obs, earlier)
        if obs in storage.pools:
            # Frames with one index are equal, so only the others need to be read.
            unsure = np.flatnonzero((seen != expected).reshape(len(ids), -1).any(axis=1))
            if len(unsure):
                seen, expected = (
                    storage.read(obs, ids[unsure]),
                    storage.read(next_obs, earlier[unsure]),
                )
                jumps[unsure] |= (
                    (bytes_of(seen) != bytes_of(expected)).reshape(len(unsure), -1).any(1)
                )
            return
        if seen.dtype != expected.dtype:
            coarser = min(seen.dtype, expected.dtype, key=lambda t: (t.kind != "f", t.itemsize))
            seen, expected = cast(seen, coarser)[0], cast(expected, coarser)[0]
        # Compared as bytes, NaN equals itself.
        _mark_unequal(bytes_of(seen), bytes_of(expected), jumps)


def _twins(schema: Schema) -> list[tuple[int, int]]:
    """Each leaf of the observation that has a like leaf in the next observation, with that leaf."""
    by_path = {leaf.path: index for index, leaf in enumerate(schema.leaves)}
    for name in OBSERVATIONS:
        twins = []
        for index in schema.under(name):
            leaf = schema.leaves[index]
            for start in ((f"next_{name}",), (f"{name}_next",), ("next", name), ("next",)):
                if (twin := by_path.get(start + leaf.path[1:])) is not None:
                    other = schema.leaves[twin]
                    if (other.shape, other.is_bfloat16) == (leaf.shape, leaf.is_bfloat16):
                        twins.append((index, twin))
                    break
        if twins:
            return twins
    return []


@kernel(allocates=False)
def _mark_unequal(one: np.ndarray, other: np.ndarray, marks: np.ndarray) -> None:
    size = len(one) // len(marks)
    for row in range(len(marks)):
        if not same_bytes(one, row * size, other, row * size, size):
            marks[row] = True


@kernel(allocates=False)
def _join(
    ids: np.ndarray,
    earlier: np.ndarray,
    ends: np.ndarray,
    jumps: np.ndarray,
    oldest: int,
    joins: np.ndarray,
    counts: np.ndarray,
) -> None:
    for index in range(len(ids)):
        join = ENDS if ends[index] else JUMPS if jumps[index] else FOLLOWS
        for row, kind in ((ids[index], ENDS), (earlier[index], join)):
            if row >= oldest:
                slot = row % len(joins)
                counts[joins[slot]] -= 1
                counts[kind] += 1
                joins[slot] = kind


@kernel(allocates=False)
def _walk(
    ids: np.ndarray,
    forward: bool,
    joins: np.ndarray,
    inside: int,
    links: np.ndarray,
    oldest: int,
    rows: np.ndarray,
    steps: np.ndarray,
) -> None:
    capacity, length = len(joins), rows.shape[1]
    # Stored ids lie within two laps of the ring, so a slot needs no division.
    lap = oldest - oldest % capacity + capacity
    for index in range(len(ids)):
        row, count = ids[index], 1
        slot = row - lap if row >= lap else row - lap + capacity
        rows[index, 0] = row
        while count < length:
            if forward:
                if not joins[slot] & inside:
                    break
                row = links[slot, AFTER] if len(links) else row + 1
            else:
                row = links[slot, BEFORE] if len(links) else row - 1
            slot = row - lap if row >= lap else row - lap + capacity
            if not forward and (row < oldest or not joins[slot] & inside):
                break
            rows[index, count] = row
            count += 1
        for step in range(0 if forward else count // 2):
            mirror = count - 1 - step
            rows[index, step], rows[index, mirror] = rows[index, mirror], rows[index, step]
        for step in range(count, length):
            rows[index, step] = rows[index, count - 1]
        steps[index] = count
