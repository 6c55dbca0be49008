"""Which rows of the ring follow each other in time."""

import numpy as np

from rbtorch.samplers import Fill

NO_ROW = -1


class Streams:
    """Links each row to its neighbours from the same environment.

    All environments share one ring, so a step at which only some have a transition leaves no
    hole. One environment needs no links: its neighbours are the adjacent ids.
    """

    def __init__(self, count: int, fill: Fill) -> None:
        self.count = count
        self._fill = fill
        rows = fill.capacity if count > 1 else 0
        self._envs = np.zeros(rows, np.int32)
        self._before = np.zeros(rows, np.int64)
        self._after = np.zeros(rows, np.int64)
        self._newest = np.full(count, NO_ROW)

    @property
    def nbytes(self) -> int:
        return self._envs.nbytes + self._before.nbytes + self._after.nbytes

    def link(self, envs: np.ndarray) -> None:
        """Record the environments of the rows that were just written."""
        fill = self._fill
        envs = envs[-fill.capacity :]
        order = envs.argsort(kind="stable")
        envs, ids = envs[order], order + (fill.written - len(envs))
        before = self._newest[envs]
        same_env = envs[1:] == envs[:-1]
        before[1:][same_env] = ids[:-1][same_env]
        slots = ids % fill.capacity
        self._envs[slots], self._before[slots], self._after[slots] = envs, before, NO_ROW
        stored = before >= fill.oldest
        self._after[before[stored] % fill.capacity] = ids[stored]
        np.maximum.at(self._newest, envs, ids)

    def envs(self, ids: np.ndarray) -> np.ndarray | None:
        return self._envs[ids % self._fill.capacity] if self.count > 1 else None

    def newest(self) -> np.ndarray:
        """The newest stored row of each environment that has one."""
        newest = self._newest if self.count > 1 else np.array([self._fill.written - 1])
        return newest[newest >= self._fill.oldest]

    def walk(self, ids: np.ndarray, length: int, *, forward: bool) -> np.ndarray:
        """`[len(ids), length]` ids that start at `ids`, with `NO_ROW` once the stored rows end."""
        fill = self._fill
        if self.count == 1:
            rows = ids[:, None] + np.arange(length) * (1 if forward else -1)
            rows[rows >= fill.written if forward else rows < fill.oldest] = NO_ROW
            return rows
        links = self._after if forward else self._before
        rows = np.empty((len(ids), length), np.int64)
        rows[:, 0] = ids
        for step in range(1, length):
            linked = links[ids % fill.capacity]
            rows[:, step] = ids = np.where(
                (ids != NO_ROW) & (linked >= fill.oldest), linked, NO_ROW
            )
        return rows
