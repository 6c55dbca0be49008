"""What was really drawn: the ages in recent batches, and how often rows are used."""

import math
from typing import Any

import numpy as np

_RECENT_BATCHES = 2**13
_RECENT_DRAWS = 2**18
_DRAWS_IN_MEAN_AGE = 2**13
_MOST_USES_TOLD_APART = 4096


class RecentBatches:
    """The latest batches: each one's size, the rows written before it, and its rows' ages."""

    def __init__(self) -> None:
        self.count = 0
        self.draws = 0
        self.sizes = np.zeros(0, np.int64)
        self.written = np.zeros(0, np.int64)
        # `ids` is a window that slides along this array, so that adding does not copy them all.
        self._store = np.zeros(0, np.int64)
        self._end = 0

    @property
    def ids(self) -> np.ndarray:
        return self._store[self._end - self.sizes.sum() : self._end]

    def __len__(self) -> int:
        return len(self.sizes)

    def add(self, ids: np.ndarray, sizes: np.ndarray, written: np.ndarray) -> None:
        self.count += len(sizes)
        self.draws += len(ids)
        if self._end + len(ids) > len(self._store):
            old = self.ids
            self._store, self._end = np.empty(2 * (len(old) + len(ids)), np.int64), len(old)
            self._store[: len(old)] = old
        self._store[self._end : self._end + len(ids)] = ids
        self._end += len(ids)
        sizes = np.concatenate([self.sizes, sizes])[-_RECENT_BATCHES:]
        kept = max(int(np.searchsorted(np.cumsum(sizes[::-1]), _RECENT_DRAWS, side="right")), 1)
        self.sizes = sizes[-kept:]
        self.written = np.concatenate([self.written, written])[-kept:]

    @property
    def batch_size(self) -> int:
        """The usual size, which an odd batch for evaluation does not change; 0 before any."""
        latest = np.sort(self.sizes[-255:])
        return int(latest[len(latest) // 2]) if len(latest) else 0

    @property
    def rows_between(self) -> float:
        """The mean number of rows written from one batch to the next."""
        return float(np.diff(self.written).mean()) if len(self) > 1 else 0.0

    def latest(self, count: int) -> list[np.ndarray]:
        """The ids of the last `count` batches, oldest first."""
        ends = np.cumsum(self.sizes)[-count:]
        sizes = self.sizes[-count:]
        return [self.ids[end - size : end] for end, size in zip(ends, sizes, strict=True)]

    def ages(self, draws: int = _RECENT_DRAWS) -> np.ndarray:
        """The ages in as many of the latest batches as hold about `draws` rows."""
        batches = max(draws // self.batch_size, 1)
        newest = np.repeat(self.written[-batches:] - 1, self.sizes[-batches:])
        return newest - self.ids[-len(newest) :]

    def latest_with_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The latest ids drawn, and for each the number of batches before its own."""
        sizes = self.sizes[-max(_DRAWS_IN_MEAN_AGE // self.batch_size, 1) :]
        counts = np.repeat(np.arange(self.count - len(sizes), self.count), sizes)
        return self.ids[-len(counts) :], counts

    @property
    def mean_age(self) -> float:
        return float(self.ages(_DRAWS_IN_MEAN_AGE).mean()) if len(self) else math.nan

    def time_differences(self, lag: int, pairs: int) -> np.ndarray:
        """A sample of Theorem 1's `τ'`: rows from a row of one batch to a row of the batch `lag`
        later. At lag 0 the two are different draws of one batch, if it has two.
        """
        # A fixed seed, so that asking twice gives one answer.
        batch, first, second = np.random.default_rng(lag).random((3, pairs))
        earlier = (batch * (len(self) - lag)).astype(np.int64)
        starts = np.cumsum(self.sizes) - self.sizes
        sizes = self.sizes[earlier]
        first = (first * sizes).astype(np.int64)
        if lag == 0:
            second = (first + 1 + (second * (sizes - 1)).astype(np.int64)) % sizes
        else:
            second = (second * self.sizes[earlier + lag]).astype(np.int64)
        return self.ids[starts[earlier + lag] + second] - self.ids[starts[earlier] + first]

    def get_state(self) -> dict[str, Any]:
        # None of these arrays is ever changed, so they need no copy.
        return {name: getattr(self, name) for name in ("count", "draws", "sizes", "written", "ids")}

    def set_state(self, state: dict[str, Any]) -> None:
        self.count, self.draws = state["count"], state["draws"]
        self.sizes, self.written = state["sizes"], state["written"]
        self._store, self._end = state["ids"], len(state["ids"])


class Reuse:
    """How often each row was drawn between entering the buffer and leaving it."""

    def __init__(self, slots: int, first_id: int) -> None:
        self.first_id = first_id  # Older rows were drawn before the monitor could count.
        self.uses = np.zeros(slots, np.int32)
        self.histogram = np.zeros(_MOST_USES_TOLD_APART + 1, np.int64)
        self.total_uses = 0

    def retire(self, start: int, stop: int) -> None:
        """Close the count of the ids from `start` to `stop - 1`."""
        ids = np.arange(max(start, 0), stop)
        slots = ids % len(self.uses)
        uses = self.uses[slots[ids >= self.first_id]]
        self.uses[slots] = 0
        self.total_uses += int(uses.sum())
        counts = np.bincount(np.minimum(uses, _MOST_USES_TOLD_APART))
        self.histogram[: len(counts)] += counts

    @property
    def mean(self) -> float:
        return self.total_uses / self.histogram.sum() if self.histogram.any() else math.nan

    @property
    def never_sampled(self) -> float:
        return self.histogram[0] / self.histogram.sum() if self.histogram.any() else math.nan

    def get_state(self) -> dict[str, Any]:
        return {**vars(self), "uses": self.uses.copy(), "histogram": self.histogram.copy()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.first_id, self.total_uses = state["first_id"], state["total_uses"]
        self.uses[:], self.histogram[:] = state["uses"], state["histogram"]
