"""Which rows of the ring follow each other in time."""

import numpy as np

from rbtorch._jit import kernel
from rbtorch.samplers import Fill

NO_ROW = -1
# The columns of the table of links.
ENV, BEFORE, AFTER = range(3)


class EnvLinks:
    """Links each row to its neighbours from the same environment.

    All environments share one ring, so a step at which only some have a transition leaves no
    hole. One environment needs no links: its neighbours are the adjacent ids.
    """

    def __init__(self, count: int, fill: Fill) -> None:
        self.count = count
        self._fill = fill
        self.table = np.zeros((fill.capacity if count > 1 else 0, 3), np.int64)
        self._newest = np.full(count, NO_ROW)

    @property
    def nbytes(self) -> int:
        return self.table.nbytes

    def link(self, envs: np.ndarray) -> None:
        """Record the environments of the rows that were just written."""
        _link(envs, self._fill.written, self.table, self._newest)

    def envs(self, ids: np.ndarray) -> np.ndarray | None:
        if self.count == 1:
            return None
        return self.table[ids % self._fill.capacity, ENV].astype(np.int32)

    def before(self, ids: np.ndarray) -> np.ndarray:
        """The row before each of these in its environment, which may no longer be stored."""
        return self.table[ids % self._fill.capacity, BEFORE] if self.count > 1 else ids - 1

    def after(self, ids: np.ndarray) -> np.ndarray:
        """The rows that follow these in their environments, for those that have one."""
        later = self.table[ids % self._fill.capacity, AFTER] if self.count > 1 else ids + 1
        return later[(later > ids) & (later < self._fill.written)]

    def heads(self) -> np.ndarray:
        """The newest row of each environment, which may no longer be stored."""
        return self._newest if self.count > 1 else np.array([self._fill.written - 1])

    def newest(self) -> np.ndarray:
        """The newest stored row of each environment that has one."""
        heads = self.heads()
        return heads[heads >= self._fill.oldest]

    def walk(self, ids: np.ndarray, length: int, *, forward: bool) -> np.ndarray:
        """`[len(ids), length]` ids that start at `ids`, with `NO_ROW` once the stored rows end."""
        links = self.table[:, AFTER if forward else BEFORE]
        return _walk(
            ids, length, links, 1 if forward else -1, self._fill.oldest, self._fill.written
        )


@kernel(inline="always")
def link_row(links: np.ndarray, newest: np.ndarray, env: int, row: int, slot: int) -> None:
    previous = newest[env]
    if previous < row:  # Or else it is linked already.
        newest[env] = row
        links[slot, ENV], links[slot, BEFORE], links[slot, AFTER] = env, previous, NO_ROW
        if previous != NO_ROW and previous > row - len(links):
            # A negative index counts from the end of the ring.
            links[slot - (row - previous), AFTER] = row


@kernel()
def _link(new: np.ndarray, written: int, links: np.ndarray, newest: np.ndarray) -> None:
    for row in range(written - len(new), written):
        link_row(links, newest, new[row - written], row, row % len(links))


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
