"""Observations stored once, however many rows and stacks share them."""

import math

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch._state import chunks
from rbtorch.replay.storage.gather import copy_large_rows
from rbtorch.replay.storage.intrinsics import BYTE, bytes_of, copy_bytes, same_bytes
from rbtorch.replay.storage.memory import Recycler
from rbtorch.replay.storage.tables import INTERRUPTS, Column, PackedTable, Place, TorchTable

NONE = -1


class FramePool:
    """The distinct frames of one observation leaf. Rows hold indices into the pool.

    A frame is shared only when its bytes equal those of a frame in the same row or in the
    stream's last `next_obs`, so what is read always equals what was written. The main table has
    about one frame a row; the extra frames that start each episode spill into one that grows.
    """

    def __init__(
        self, frame: Column, axes: tuple[int, ...], capacity: int, streams: int, place: Place
    ) -> None:
        self.frame, self.place, self._stack = frame, place, math.prod(axes)
        stack = self._stack
        self._main_size = capacity + 2 * stack * (streams + 1)
        self._main = place.table(self._main_size, [frame])
        self._spill = place.table(1, [frame])
        self._raw, self._recycler = _as_bytes(self._main, self._spill), Recycler()
        #: For each frame, the id of the newest row that uses it.
        self._last_user = np.full(self._main_size + 1, NONE)
        #: A stack of the free frames, whose height is its last entry.
        self._free = np.append(np.arange(self._main_size, -1, -1), self._main_size + 1).astype(
            np.int32
        )
        #: The frames of each stored row, and of the one that was overwritten last.
        self._uses = np.zeros((capacity + 1, 2 * stack), np.int32)
        self._uses_as_columns = self._uses.reshape(capacity + 1, 2, *axes)
        # Each stream has a shelf on the host, with room for its last next_obs and for a new row.
        self._shelves = np.zeros((streams, 3 * stack, *frame.shape), frame.dtype)
        self._shelf_bytes = self._shelves.reshape(streams, -1).view(BYTE)
        #: The index of each frame on a shelf, and then the id of the stream's newest row.
        self._shelved = np.full((streams, 3 * stack + 1), NONE)
        #: The index of each frame on the shelf in use that is not yet in the tables.
        self._unwritten = np.full(3 * stack, NONE)

    @property
    def nbytes(self) -> int:
        parts = (self._main, self._spill, self._last_user, self._free, self._uses)
        return sum(part.nbytes for part in parts)

    def reserve(self) -> None:
        """Make room for a row that shares nothing, so that `store` cannot fail half-way."""
        if self._free.item(-1) >= 2 * self._stack:
            return
        total, spare = len(self._last_user), self._free[: self._free[-1]]
        spilled = total - self._main_size
        # Growing copies the lists of all frames too, so each step is a share of those.
        more = spilled // 4 + 2 * self._stack + total // 1024
        self.place.require((spilled + more) * self.frame.nbytes)
        spill = self.place.table(spilled + more, [self.frame])
        for piece in chunks(0, spilled, self.frame.nbytes):
            spill.write(0, piece, self._spill.read(0, np.arange(piece.start, piece.stop)))
        free = np.empty(total + more + 1, np.int32)
        free[-1] = height = more + len(spare)
        free[:height] = np.concatenate([np.arange(total, total + more), spare])
        last_user = np.pad(self._last_user, (0, more), constant_values=NONE)
        raw = _as_bytes(self._main, spill)
        self._spill, self._raw, self._free, self._last_user = spill, raw, free, last_user

    def store(
        self, obs: np.ndarray, next_obs: np.ndarray, row: int, stream: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pool indices of the frames of `obs`, and of those of `next_obs`."""
        obs = bytes_of(np.ascontiguousarray(obs, self.frame.dtype))
        next_obs = bytes_of(np.ascontiguousarray(next_obs, self.frame.dtype))
        shelf, shelved, uses = self._shelf_bytes[stream], self._shelved[stream], self._uses
        try:
            _share(
                obs,
                next_obs,
                row,
                shelf,
                shelved,
                self._unwritten,
                uses,
                self._last_user,
                self._free,
            )
            self._write_new_frames(stream)
        except INTERRUPTS:
            # The next row may share these frames, so they must be in the tables.
            self._write_new_frames(stream)
            raise
        indices = self._uses_as_columns[row % len(uses)]
        return indices[0], indices[1]

    def _write_new_frames(self, stream: int) -> None:
        for place, index in enumerate(self._unwritten.tolist()):
            if index == NONE:
                continue
            if index < self._main_size:
                self._main.write(0, index, self._shelves[stream, place])
            else:
                self._spill.write(0, index - self._main_size, self._shelves[stream, place])
        self._unwritten.fill(NONE)

    def read(self, indices: np.ndarray, for_batch: bool = False) -> np.ndarray:
        """Frames on the host. Those `for_batch` are lent: see `Recycler.lend`."""
        if not self._raw:
            return self.gather(indices).numpy(force=True)
        make = self._recycler.lend if for_batch else np.empty
        frames = make(indices.shape + self.frame.shape, self.frame.dtype)
        _copy_frames(*self._raw, indices.ravel(), bytes_of(frames))
        return frames

    def gather(self, indices: np.ndarray) -> Tensor:
        """Frames from tables on a device."""
        assert isinstance(self._main, TorchTable) and isinstance(self._spill, TorchTable)
        frames = self._main.gather(0, indices)
        if (spilled := indices >= self._main_size).any():
            extra = self._spill.gather(0, indices[spilled] - self._main_size)
            frames[torch.as_tensor(spilled, device=frames.device)] = extra
        return frames


def _as_bytes(*tables: PackedTable | TorchTable) -> list[np.ndarray]:
    """The frames of each table as rows of bytes, if they are on the host."""
    views = [table.views[0] for table in tables if isinstance(table, PackedTable)]
    return [view.reshape(len(view), -1).view(BYTE) for view in views]


@kernel()
def _copy_frames(
    main: np.ndarray, spill: np.ndarray, indices: np.ndarray, into: np.ndarray
) -> None:
    copy_large_rows(main, indices, into)
    size, flat = spill.shape[1], spill.reshape(-1)
    for place, index in enumerate(indices):
        if index >= len(main):
            copy_bytes(into, place * size, flat, (index - len(main)) * size, size)


@kernel(allocates=False)
def _share(
    obs: np.ndarray,
    next_obs: np.ndarray,
    row: int,
    shelf: np.ndarray,
    shelved: np.ndarray,
    unwritten: np.ndarray,
    uses: np.ndarray,
    last_user: np.ndarray,
    free: np.ndarray,
) -> None:
    """Fill in the `uses` of `row`. Frames that are not on the shelf are put there, as new."""
    places, stack, own = len(unwritten), uses.shape[1] // 2, uses[row % len(uses)]
    size, overwritten = len(obs) // stack, row - len(uses)
    for index in own:
        if overwritten >= 0 and last_user[index] == overwritten:
            last_user[index], free[free[-1]] = NONE, index
            free[-1] += 1
    if shelved[-1] <= overwritten:
        shelved.fill(NONE)
    for frame in range(2 * stack):
        source, start, found = obs if frame < stack else next_obs, frame % stack * size, NONE
        for place in range(places):
            if shelved[place] != NONE and same_bytes(shelf, place * size, source, start, size):
                found = place
                break
        if found == NONE:
            found = 0
            while shelved[found] != NONE:
                found += 1
            free[-1] -= 1
            shelved[found] = unwritten[found] = free[free[-1]]
            copy_bytes(shelf, found * size, source, start, size)
        own[frame], last_user[shelved[found]] = shelved[found], row
    for place in range(places):
        is_in_next_obs = False
        for frame in range(stack, 2 * stack):
            is_in_next_obs |= own[frame] == shelved[place]
        if not is_in_next_obs:
            shelved[place] = NONE
    shelved[-1] = row
