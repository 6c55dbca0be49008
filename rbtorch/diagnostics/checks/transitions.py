"""The transitions that a check looks at: all of a small buffer, and a sample of a large one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rbtorch._trees import leaves
from rbtorch.diagnostics.checks.findings import CannotTell
from rbtorch.diagnostics.checks.stored import Stored

#: End flags are read for this many of the newest transitions, and all fields for far fewer.
_MOST_FLAGS = 2**21
_MOST_ROWS, _MOST_BYTES = 2**14, 2**26
_FEWEST_STEPS = 6
_MOST_COLUMNS, _ROWS_TO_CHOOSE_COLUMNS = 96, 256
_MOST_STREAMS = 4096


class Transitions:
    """Transitions sorted by environment and then by time. Every array has one entry for each.

    `transitions["reward"]` is a field, as NumPy arrays. A loop's bug repeats itself, so of a large
    buffer these are only the newest steps, those around the latest episode ends, and each
    environment's first.

    Attributes:
        ids: Each transition's id in the buffer.
        env: Its environment.
        follows: Whether the next entry is the next step of the same environment.
        terminated, truncated, ends: Its flags, and whether either is set.
        episode_step: How many steps of its episode came before it, as far as they are stored.
    """

    def __init__(
        self, stored: Stored, most_rows: int = _MOST_ROWS, scanned_bytes: int = 2**27
    ) -> None:
        #: How much of each field is searched for NaN.
        self.scanned_bytes = scanned_bytes
        streams = _interleaved_streams(stored)
        #: Whether several environments take turns in what was given as one stream.
        self.is_interleaved = streams > 1
        self.stored = stored = replace(stored, num_envs=streams) if streams > 1 else stored
        ids = np.arange(max(stored.start, stored.stop - _MOST_FLAGS), stored.stop)
        env = stored.envs(ids) if stored.envs else ids % stored.num_envs
        terminated, truncated = _flags(stored, ids)
        order = np.argsort(env.astype(np.min_scalar_type(stored.num_envs)), kind="stable")
        ends, is_first = (terminated | truncated)[order], np.diff(env[order], prepend=-1) != 0

        most = min(most_rows, max(_MOST_BYTES // stored.row_bytes(stored.readers), 64))
        kept = np.flatnonzero(_chosen(order, env[order], ends, is_first, most))
        starts = np.flatnonzero(is_first | np.roll(ends, 1))
        self.episode_step = kept - starts[np.searchsorted(starts, kept, side="right") - 1]
        self.follows = np.append((np.diff(kept) == 1) & ~is_first[kept[1:]], False)
        #: Whether it is the first that its environment ever made.
        self.is_first = is_first[kept] & (ids[0] == 0)
        #: Whether the start of its episode may have been overwritten.
        self.lacks_start = is_first[kept - self.episode_step] & (ids[0] > 0)
        places = order[kept]
        self.ids, self.env, self.ends = ids[places], env[places], ends[kept]
        self.terminated, self.truncated = terminated[places], truncated[places]
        #: The step of the vector environment that wrote it.
        self.tick = np.cumsum(np.diff(env, prepend=0) <= 0)[places]
        #: The ids of the latest batches, if a monitor has seen them, each with the fill then.
        self.batches: list[tuple[np.ndarray, int, int]] | None = None
        self._read: dict[str, Any] = {}
        self._results: dict[Callable, Any] = {}

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, name: str) -> bool:
        return name in self.stored.readers

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise CannotTell(f"there is no field {name}")
        if name not in self._read:
            self._read[name] = self.stored.readers[name](self.ids)
        return self._read[name]

    def once(self, analysis: Callable[["Transitions"], Any]) -> Any:
        """The result of an analysis that several checks share."""
        if analysis not in self._results:
            self._results[analysis] = analysis(self)
        return self._results[analysis]

    @cached_property
    def inside(self) -> np.ndarray:
        """Whether the next entry is the next step of the same episode, going by the flags."""
        return self.follows & ~self.ends

    @cached_property
    def obs_keys(self) -> np.ndarray:
        """A number for each `obs`, which equal observations share."""
        return keys(self["obs"], like=self["next_obs" if "next_obs" in self else "obs"])

    @cached_property
    def next_keys(self) -> np.ndarray:
        return keys(self["next_obs"], like=self["obs"])

    @cached_property
    def joined(self) -> np.ndarray:
        """Whether `next_obs` equals the following `obs` of its environment."""
        return self.follows & (self.next_keys == np.roll(self.obs_keys, -1))

    def require_order(self) -> None:
        """Most checks need the steps within an episode to join up, as in a plain loop."""
        if (self.joined & self.inside).sum() < 0.9 * self.inside.sum():
            raise CannotTell("next_obs is often not the following obs, even within an episode")

    @cached_property
    def states(self) -> tuple[np.ndarray, np.ndarray]:
        """`obs` and `next_obs` as standardised matrices, of the components that change most often.

        Without a field `next_obs`, the following `obs` stands for it.
        """
        before = flat_leaves(self["obs"])
        after = flat_leaves(self["next_obs"]) if "next_obs" in self else None
        rows = np.linspace(0, len(self) - 1, _ROWS_TO_CHOOSE_COLUMNS).astype(int)
        changes = np.concatenate(
            [
                (x[rows] != y[rows]).sum(axis=0) + 1e-3 * (x[rows] != x[rows[0]]).sum(axis=0)
                for x, y in zip(before, after or before, strict=True)
            ]
        )
        is_kept = np.zeros(len(changes), bool)
        is_kept[np.argsort(-changes, kind="stable")[:_MOST_COLUMNS]] = True
        masks = np.split(is_kept, np.cumsum([leaf.shape[1] for leaf in before]))

        def matrix(parts: list[np.ndarray]) -> np.ndarray:
            columns = [leaf[:, mask] for leaf, mask in zip(parts, masks, strict=False)]
            return finite(np.concatenate(columns, axis=1, dtype=float))

        obs = matrix(before)
        next_obs = matrix(after) if after else np.roll(obs, -1, axis=0)
        mean, scale = obs.mean(axis=0), np.maximum(obs.std(axis=0), next_obs.std(axis=0))
        scale[scale == 0] = 1
        return (obs - mean) / scale, (next_obs - mean) / scale


def flat_leaves(tree: Any) -> list[np.ndarray]:
    """Each array of a field as a matrix, in an order that does not depend on a dict's."""
    ordered = sorted(leaves(tree), key=lambda item: repr(item[0]))
    return [leaf.reshape(len(leaf), -1) for _, leaf in ordered]


def finite(values: np.ndarray) -> np.ndarray:
    """With 0 for what is too large to square, or not a number."""
    return np.where(np.abs(values) < 1e100, values, 0)


def keys(tree: Any, like: Any = None) -> np.ndarray:
    """A 64-bit hash of each row. It is taken at the lower of its own precision and `like`'s."""
    parts, others = flat_leaves(tree), flat_leaves(tree if like is None else like)
    if [each.shape for each in parts] != [each.shape for each in others]:
        raise CannotTell("obs and next_obs differ in shape")
    rng, total = np.random.default_rng(0), np.zeros(len(parts[0]), np.uint64)
    for leaf, other in zip(parts, others, strict=True):
        dtype = min(leaf.dtype, other.dtype, key=lambda x: (x.kind != "f", x.itemsize, x.kind))
        raw = np.ascontiguousarray(leaf, dtype).view(np.uint8)
        words = raw.view(np.uint32) if raw.shape[1] % 4 == 0 else raw
        factors = rng.integers(2**64, size=words.shape[1], dtype=np.uint64)
        total += np.einsum("ij,j->i", words, factors)
    return total


def spaced(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of these, evenly spaced."""
    return rows[:: max(-(-len(rows) // count), 1)]


def _flags(stored: Stored, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def flag(name: str) -> np.ndarray:
        if name not in stored.readers:
            return np.zeros(len(ids), bool)
        return np.all([leaf.all(axis=1) for leaf in flat_leaves(stored.readers[name](ids))], axis=0)

    terminated, truncated, done = flag("terminated"), flag("truncated"), flag("done")
    if "terminated" in stored.readers:
        return terminated, truncated | (done & ~terminated)
    return done & ~truncated, truncated


def _chosen(
    order: np.ndarray, env: np.ndarray, ends: np.ndarray, is_first: np.ndarray, most: int
) -> np.ndarray:
    """About `most` of the sorted transitions. `order` gives their places in time."""
    if len(order) <= most:
        return np.ones(len(order), bool)
    # Of very many environments, a few steps each are more use than one step of all.
    is_read = env < 2 * most // _FEWEST_STEPS
    newest = max(most // 2, _FEWEST_STEPS * (int(env[-1]) + 1))
    chosen = is_read & (is_first | (order >= len(order) - newest))
    latest = np.flatnonzero(ends & is_read)
    latest = latest[np.argsort(order[latest])[-most // 8 :]]
    chosen[np.clip(latest[:, None] + np.arange(-1, 3), 0, len(order) - 1)] = True
    return chosen


def _interleaved_streams(stored: Stored) -> int:
    """The number of environments that take turns in one stream, going by which steps join up."""
    names = ["obs", "next_obs"]
    if stored.num_envs > 1 or not stored.readers.keys() >= {*names}:
        return 1
    for count in (64, min(2 * _MOST_STREAMS, _MOST_BYTES // 2 // stored.row_bytes(names))):
        ids = np.arange(max(stored.start, stored.stop - max(count, 64)), stored.stop)
        obs, next_obs = (stored.readers[name](ids) for name in names)
        try:
            before, after = keys(obs, like=next_obs), keys(next_obs, like=obs)
        except CannotTell:
            return 1
        moves = (before != after) & ~np.logical_or(*_flags(stored, ids))
        is_next = (before[1:] == after[:-1]) | (before[1:] == before[:-1])
        if moves[:-1].sum() >= 32 and is_next[moves[:-1]].mean() >= 0.9:
            return 1
    rows = spaced(np.flatnonzero(moves[: len(ids) // 2]), 64)
    if len(rows) < 16 or (before[1:] == before[:-1])[moves[:-1]].mean() >= 0.45:
        return 1
    gaps = np.arange(1, len(ids) // 2)
    shares = (before[rows[:, None] + gaps] == after[rows, None]).mean(axis=0)
    return int(gaps[shares.argmax()]) if shares.max() >= 0.7 else 1
