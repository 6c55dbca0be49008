"""Which rows of the ring follow each other in time."""

import numpy as np

from rbtorch._jit import kernel
from rbtorch.samplers import Fill

NO_ROW = -1


class EnvLinks:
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
        _link(envs, self._fill.written, self._envs, self._before, self._after, self._newest)

    def envs(self, ids: np.ndarray) -> np.ndarray | None:
        return self._envs[ids % self._fill.capacity] if self.count > 1 else None

    def newest(self) -> np.ndarray:
        """The newest stored row of each environment that has one."""
        newest = self._newest if self.count > 1 else np.array([self._fill.written - 1])
        return newest[newest >= self._fill.oldest]

    def walk(self, ids: np.ndarray, length: int, *, forward: bool) -> np.ndarray:
        """`[len(ids), length]` ids that start at `ids`, with `NO_ROW` once the stored rows end."""
        links = self._after if forward else self._before
        return _walk(
            ids, length, links, 1 if forward else -1, self._fill.oldest, self._fill.written
        )


@kernel()
def _link(
    new: np.ndarray,
    written: int,
    envs: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    newest: np.ndarray,
) -> None:
    capacity = len(envs)
    if newest[new[-1]] == written - 1:  # Linked already.
        return
    for row in range(written - len(new), written):
        env, slot = new[row - written], row % capacity
        previous, newest[env] = newest[env], row
        envs[slot], before[slot], after[slot] = env, previous, NO_ROW
        if previous != NO_ROW and previous > row - capacity:
            after[previous % capacity] = row


@kernel()
def _walk(
    ids: np.ndarray, length: int, links: np.ndarray, stride: int, oldest: int, written: int
) -> np.ndarray:
    rows = np.full((len(ids), length), NO_ROW)
    for index, row in enumerate(ids):
        for step in range(length):
            if not oldest <= row < written:
                break
            rows[index, step] = row
            row = links[row % len(links)] if len(links) else row + stride
    return rows
