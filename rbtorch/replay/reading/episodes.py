"""Where episodes end: at a flag, or where an `obs` is not the `next_obs` before it."""

import warnings

import numpy as np

from rbtorch._casts import cast
from rbtorch._jit import kernel
from rbtorch._state import chunks
from rbtorch.replay.storage.env_links import AFTER, BEFORE, NO_ROW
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
        self.flags, self.twins = end_flags(storage.schema), observation_twins(storage.schema)
        self.joins = np.zeros(storage.fill.capacity, np.uint8)
        #: The kinds of join that lie inside an episode, as a bit mask.
        self.inside = FOLLOWS
        self._counts = np.array([storage.fill.capacity, 0, 0])
        self._row_bytes = 64 + sum(2 * storage.schema.leaves[obs].nbytes for obs, _ in self.twins)
        self._seen, self._has_warned = 0, False
        #: How often the joins of stored rows have changed, or what counts as inside.
        self.revisions = 0

    count_up = staticmethod(np.arange)

    def walk(
        self, ids: np.ndarray, length: int, forward: bool, cross: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `length` rows of the episode from each of `ids`, and how many there are.

        They are in order of time. Where there are too few, the newest is repeated. With `cross`, a
        walk backward goes on into earlier episodes.
        """
        self.catch_up()
        links, oldest = self.storage.links.table, self.storage.fill.oldest
        rows, steps = np.empty((len(ids), length), np.int64), np.empty(len(ids), np.int64)
        _walk(ids, forward, cross, self.joins, self.inside, links, oldest, rows, steps)
        return rows, steps

    def are_first(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of the rows of a `walk` is known to start an episode."""
        storage, oldest = self.storage, self.storage.fill.oldest
        links, knows_starts = storage.links.table, oldest == storage.origin
        return _are_first(rows, self.joins, self.inside, links, oldest, knows_starts)

    def whole_episodes(self) -> np.ndarray:
        """The last row of each episode that has ended, and whose first row is known."""
        self.catch_up()
        storage, fill = self.storage, self.storage.fill
        joins = self.joins[fill.oldest % fill.capacity :][: fill.size]
        joins = np.concatenate([joins, self.joins[: fill.size - len(joins)]])
        last = np.flatnonzero(joins & self.inside == 0) + fill.oldest
        newest = storage.links.newest()
        running = newest[~marked_ends(storage, self.flags, newest)]
        last = last[~np.isin(last, running)]
        if fill.oldest == storage.origin or not len(last):
            return last
        envs = storage.links.envs(last)
        return np.delete(last, 0 if envs is None else np.unique(envs, return_index=True)[1])

    def longest(self, last: np.ndarray) -> int:
        """The most steps of the episodes that end at these rows."""
        length = 64
        while (steps := int(self.walk(last, length, forward=False)[1].max())) == length:
            length *= 2
        return steps

    def catch_up(self) -> None:
        fill = self.storage.fill
        if self._seen != fill.written:
            for piece in chunks(max(self._seen, fill.oldest), fill.written, self._row_bytes):
                self._join(np.arange(piece.start, piece.stop), are_new=True)
            self._seen = fill.written
            self._choose_inside()

    def revise(self, ids: np.ndarray) -> None:
        """Look again at rows whose flags or observations were changed."""
        self.catch_up()
        later = np.concatenate([ids, self.storage.links.after(ids)])
        self.revisions += self._join(later, are_new=False) > 0
        self._choose_inside()

    def _join(self, ids: np.ndarray, are_new: bool) -> int:
        """Find how the row before each of these joins it, and give how many joins changed."""
        storage, earlier = self.storage, self.storage.links.before(ids)
        ends, jumps = marked_ends(storage, self.flags, earlier), np.zeros(len(ids), bool)
        for obs, next_obs in self.twins:
            self._find_jumps(obs, ids, next_obs, earlier, jumps)
        oldest = storage.fill.oldest
        return _join(ids, are_new, earlier, ends, jumps, oldest, self.joins, self._counts)

    def _choose_inside(self) -> None:
        _, follow, jump = self._counts.tolist()
        inside = FOLLOWS if jump <= follow + 1 else FOLLOWS | JUMPS
        self.inside, self.revisions = inside, self.revisions + (inside != self.inside)
        if inside & JUMPS and not self._has_warned:
            self._has_warned = True
            warn_of_jumps(follow, jump)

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


def warn_if_unflagged(schema: Schema) -> None:
    if schema.structure.keys().isdisjoint(END_FLAGS):
        outcome = "all rows count as one episode"
        outcome += " until the observation jumps" if observation_twins(schema) else ""
        warnings.warn(f"no field is named one of {END_FLAGS}, so {outcome}", stacklevel=3)


def warn_of_jumps(follow: int, jump: int) -> bool:
    """Warn, and say so, if jumps are too common to stand for the ends of episodes."""
    if jump > follow + 1:
        warnings.warn(
            f"in {jump} of {jump + follow} steps the observation is not the next observation "
            "of the step before, so that cannot show where episodes end. Only the flags "
            f"{END_FLAGS} do: set one at every reset, and add rows in order of time",
            stacklevel=2,
        )
    return jump > follow + 1


def observation_twins(schema: Schema) -> list[tuple[int, int]]:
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
    are_new: bool,
    earlier: np.ndarray,
    ends: np.ndarray,
    jumps: np.ndarray,
    oldest: int,
    joins: np.ndarray,
    counts: np.ndarray,
) -> int:
    changed = 0
    for index in range(len(ids)):
        join = ENDS if ends[index] else JUMPS if jumps[index] else FOLLOWS
        for row, kind in ((ids[index] if are_new else NO_ROW, ENDS), (earlier[index], join)):
            if row >= oldest:
                slot = row % len(joins)
                changed += joins[slot] != kind
                counts[joins[slot]] -= 1
                counts[kind] += 1
                joins[slot] = kind
    return changed


@kernel()
def _are_first(
    rows: np.ndarray,
    joins: np.ndarray,
    inside: int,
    links: np.ndarray,
    oldest: int,
    knows_starts: bool,
) -> np.ndarray:
    first, lap = np.empty(rows.shape, np.bool_), oldest - oldest % len(joins) + len(joins)
    for index in range(len(rows)):
        for step in range(rows.shape[1]):
            # A slot of the lap before is negative, and so counts from the end.
            row = rows[index, step]
            before = links[row - lap, BEFORE] if len(links) else row - 1
            first[index, step] = (
                knows_starts if before < oldest else not joins[before - lap] & inside
            )
    return first


@kernel(allocates=False)
def _walk(
    ids: np.ndarray,
    forward: bool,
    cross: bool,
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
            if not forward and (row < oldest or not (cross or joins[slot] & inside)):
                break
            rows[index, count] = row
            count += 1
        for step in range(0 if forward else count // 2):
            mirror = count - 1 - step
            rows[index, step], rows[index, mirror] = rows[index, mirror], rows[index, step]
        for step in range(count, length):
            rows[index, step] = rows[index, count - 1]
        steps[index] = count
