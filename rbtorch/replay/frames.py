"""Observations stored once, however many rows and stacks share them."""

import numpy as np
import torch
from torch import Tensor

from rbtorch.replay.tables import Column, Place


class FramePool:
    """The distinct frames of one observation leaf. Rows hold indices into the pool.

    A frame is shared only when its bytes equal those of a frame in the same row or in the
    stream's last `next_obs`, so what is read always equals what was written. The main table has
    about one frame a row; the extra frames that start each episode spill into one that grows.
    """

    def __init__(self, frame: Column, stack: int, capacity: int, streams: int, place: Place):
        self.frame, self._stack, self.place = frame, stack, place
        self._main_size = capacity + 2 * stack * (streams + 1)
        self._main = place.table(self._main_size, [frame])
        self._spill = place.table(1, [frame])
        #: For each frame, the id of the newest row that uses it.
        self._last_user = np.zeros(self._main_size + 1, np.int64)
        self._never_used = 0
        self._free: list[int] = []
        #: For each stream: its newest row's id, and the bytes and indices of that row's next_obs.
        self._recent: dict[int, tuple[int, list[bytes], list[int]]] = {}

    @property
    def nbytes(self) -> int:
        return self._main.nbytes + self._spill.nbytes + self._last_user.nbytes

    def reserve(self) -> None:
        """Make room for a row that shares nothing, so that `store` cannot fail half-way."""
        if len(self._free) + len(self._last_user) - self._never_used >= 2 * self._stack:
            return
        spilled = len(self._last_user) - self._main_size
        grown = spilled + spilled // 4 + 2 * self._stack
        self.place.require(grown * self.frame.nbytes)
        spill = self.place.table(grown, [self.frame])
        spill.write(0, slice(spilled), self._spill.read(0, np.arange(spilled)))
        self._last_user = np.pad(self._last_user, (0, grown - spilled))
        self._spill = spill

    def store(
        self, obs: np.ndarray, next_obs: np.ndarray, row: int, stream: int, oldest: int
    ) -> list[int]:
        """The pool indices of the frames of `obs`, then of those of `next_obs`."""
        last_row, known, known_indices = self._recent.get(stream, (-1, [], []))
        if last_row < oldest:
            known, known_indices = [], []
        indices, contents = [], []
        for stack in (obs, next_obs):
            for frame in np.asarray(stack, self.frame.dtype).reshape(
                self._stack, *self.frame.shape
            ):
                content = frame.tobytes()
                if content in known:
                    index = known_indices[known.index(content)]
                else:
                    index = self._put(frame)
                    known, known_indices = [*known, content], [*known_indices, index]
                self._last_user[index] = row
                indices.append(index)
                contents.append(content)
        self._recent[stream] = (row, contents[self._stack :], indices[self._stack :])
        return indices

    def release(self, indices: list[int], row: int) -> None:
        """Free the frames that only the overwritten `row` still used."""
        self._free.extend(index for index in set(indices) if self._last_user[index] == row)

    def gather(self, indices: np.ndarray) -> Tensor:
        frames = self._main.gather(0, np.minimum(indices, self._main_size - 1))
        spilled = indices >= self._main_size
        if spilled.any():
            extra = self._spill.gather(0, indices[spilled] - self._main_size)
            if frames.is_cpu:
                frames.numpy()[spilled] = extra.numpy()
            else:
                frames[torch.as_tensor(spilled, device=frames.device)] = extra
        return frames

    def _put(self, frame: np.ndarray) -> int:
        if self._free:
            index = self._free.pop()
        else:
            index = self._never_used
            self._never_used += 1
        if index < self._main_size:
            self._main.write(0, index, frame)
        else:
            self._spill.write(0, index - self._main_size, frame)
        return index
