"""Observations stored once, however many rows and stacks share them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch._state import chunks
from rbtorch.replay.storage.compression import Values
from rbtorch.replay.storage.gather import copy_large_rows
from rbtorch.replay.storage.intrinsics import BYTE, bytes_of, copy_bytes, same_bytes
from rbtorch.replay.storage.memory import Recycler
from rbtorch.replay.storage.tables import Column, PackedTable, Place, TorchTable

NONE = -1
ONE_STREAM = np.zeros(1, np.int64)
_PIECE_BYTES = 1 << 15
_NO_FRAMES = np.empty((0, 1), BYTE)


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
        #: How many rows `store` takes at once. So many overwritten rows keep their frames, so a
        #: `store` that fails half-way harms no stored row.
        self.piece = 1 + min(_PIECE_BYTES // max(frame.nbytes, 1) + capacity // 512, capacity // 2)
        self._main_size = capacity + self.piece + 2 * stack * (streams + 1)
        self._main = place.table(self._main_size, [frame])
        self._spill = place.table(1, [frame])
        self._raw, self._recycler = _as_bytes(self._main, self._spill), Recycler()
        #: For each frame, how often it stands in `_uses`.
        self._users = np.zeros(self._main_size + 1, np.uint32)
        #: A stack of the free frames, whose height is its last entry.
        self._free = np.arange(self._main_size, -2, -1, dtype=np.int32)
        self._free[-1] = self._main_size + 1
        #: The frames of each row's `obs` and `next_obs`.
        self._uses = np.full((capacity + self.piece, 2 * stack), NONE, np.int32)
        self.uses = self._uses.reshape(-1, 2, *axes)
        # Each stream has a shelf on the host, with room for its last next_obs and for a new row.
        self._shelves = np.zeros((streams, 3 * stack * frame.nbytes), BYTE)
        #: The index of each frame on a shelf, and then the id of the stream's newest row.
        self._shelved = np.full((streams, 3 * stack + 1), NONE)
        #: Which frames of the piece in hand are new, for tables that kernels cannot write.
        self._is_new = np.zeros((0 if len(self._raw[0]) else self.piece, 2 * stack), bool)

    @property
    def nbytes(self) -> int:
        parts = (self._main, self._spill, self._users, self._free, self._uses)
        return sum(part.nbytes for part in parts)

    def store(self, obs: Any, next_obs: Any, row: int, streams: np.ndarray) -> None:
        """Fill in the `uses` of rows from `row` on: one for each of `streams`, up to a `piece`."""
        obs = np.ascontiguousarray(obs, self.frame.dtype)
        next_obs = np.ascontiguousarray(next_obs, self.frame.dtype)
        given, done = (bytes_of(obs), bytes_of(next_obs), row, streams), 0
        while True:
            lists = self._shelves, self._shelved, self._uses, self._users, self._free
            done = _share(*given, done, *lists, *self._raw, self._is_new)
            if done == len(streams):
                break
            self._grow(2 * self._stack)
        if len(self._is_new):
            shape = (done, 2, self._stack)
            indices = self._uses[np.arange(row, row + done) % len(self._uses)].reshape(shape)
            is_new = self._is_new[:done].reshape(shape)
            for half, frames in enumerate((obs, next_obs)):
                frames = frames.reshape(done, self._stack, *self.frame.shape)
                new = np.nonzero(is_new[:, half])
                self._write(indices[:, half][new], frames[new], streams[new[0]])

    def changed(self, old: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Indices for `frames`: those of `old` where they are equal, and new ones elsewhere."""
        frames = np.ascontiguousarray(frames).reshape(old.size, *self.frame.shape)
        differs = bytes_of(frames) != bytes_of(self.read(old))
        differs = differs.reshape(old.size, -1).any(axis=1)
        if self._free[-1] < (count := int(differs.sum())):
            self._grow(count)
        self._free[-1] -= count
        indices = old.flatten()
        indices[differs] = self._free[self._free[-1] :][:count]
        self._write(indices[differs], frames[differs], np.zeros(count, np.int64))
        return indices.reshape(old.shape)

    def adopt(self, ids: np.ndarray, half: int, indices: np.ndarray) -> None:
        """Make `indices` the rows' `obs` (half 0) or `next_obs` (1). It is safe to repeat."""
        self._shelved[np.isin(self._shelved[:, -1], ids)] = NONE
        places = (ids[:, None] % len(self._uses) * 2 + half) * self._stack + np.arange(self._stack)
        _exchange(self._uses.ravel(), places.ravel(), indices.ravel(), self._users, self._free)

    def _grow(self, frames: int) -> None:
        total, spare = len(self._users), self._free[: self._free[-1]]
        spilled = total - self._main_size
        # Growing copies the lists of all frames too, so each step is a share of those.
        more = spilled // 4 + frames + total // 1024
        self.place.require(spilled + more, [self.frame])
        spill = self.place.table(spilled + more, [self.frame])
        for piece in chunks(0, spilled, self.frame.nbytes):
            spill.write(0, piece, self._spill.read(0, np.arange(piece.start, piece.stop)))
        free = np.empty(total + more + 1, np.int32)
        free[-1] = height = more + len(spare)
        free[:height] = np.concatenate([np.arange(total, total + more), spare])
        users, raw = np.pad(self._users, (0, more)), _as_bytes(self._main, spill)
        self._spill, self._raw, self._free, self._users = spill, raw, free, users

    def _write(self, indices: np.ndarray, frames: np.ndarray, streams: np.ndarray) -> None:
        spills = indices >= self._main_size
        for table, part, first in (self._main, ~spills, 0), (self._spill, spills, self._main_size):
            if part.any():
                table.write(0, indices[part].astype(np.int64) - first, frames[part], streams[part])

    def read(self, indices: np.ndarray) -> np.ndarray:
        """Frames on the host."""
        if isinstance(self._main, TorchTable):
            frames = self.gather(self._main.index(indices))
            return frames.numpy(force=True).view(self.frame.dtype)
        return self._read_on_host(indices, np.empty, {})

    def lend(self, obs: np.ndarray, next_obs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frames of a batch on the host: see `Recycler.lend`."""
        lend, known = self._recycler.lend, {}  # type: ignore[var-annotated]
        return self._read_on_host(obs, lend, known), self._read_on_host(next_obs, lend, known)

    def _read_on_host(self, indices: np.ndarray, make: Any, known: dict[int, Any]) -> np.ndarray:
        out = make(indices.shape + self.frame.shape, self.frame.dtype)
        if len(self._raw[0]):
            _copy_frames(*self._raw, indices.ravel(), bytes_of(out))
            return out
        return self.compressed(indices).read_into(out, known)

    def compressed(self, indices: np.ndarray) -> Values:
        assert isinstance(self._main, PackedTable) and isinstance(self._spill, PackedTable)
        main, spill, size = self._main.views[0], self._spill.views[0], self._main_size
        entries = [
            main.entry(index) if index < size else spill.entry(index - size)
            for index in indices.ravel().tolist()
        ]
        return Values(entries, *self.frame)

    def gather(self, indices: Tensor) -> Tensor:
        """Frames from tables on a device."""
        assert isinstance(self._main, TorchTable) and isinstance(self._spill, TorchTable)
        indices = indices.long()
        spills = (indices >= self._main_size).reshape(indices.shape + (1,) * len(self.frame.shape))
        spilled = self._spill.gather(0, indices - self._main_size)
        return torch.where(spills, spilled, self._main.gather(0, indices))


def _as_bytes(*tables: PackedTable | TorchTable) -> list[np.ndarray]:
    """The frames of each table as rows of bytes; no rows if kernels cannot reach them."""
    views = [table.views[0] if isinstance(table, PackedTable) else None for table in tables]
    return [
        view.reshape(len(view), -1).view(BYTE) if isinstance(view, np.ndarray) else _NO_FRAMES
        for view in views
    ]


@kernel()
def _copy_frames(
    main: np.ndarray, spill: np.ndarray, indices: np.ndarray, into: np.ndarray
) -> None:
    copy_large_rows(main, indices, into)
    size, flat = spill.shape[1], spill.reshape(-1)
    for place, index in enumerate(indices):
        if index >= len(main):
            copy_bytes(into, place * size, flat, (index - len(main)) * size, size)


@kernel(inline="always")
def _release(index: int, users: np.ndarray, free: np.ndarray) -> None:
    if index != NONE:
        users[index] -= 1
        if not users[index]:
            free[free[-1]] = index
            free[-1] += 1


@kernel(allocates=False)
def _exchange(
    uses: np.ndarray, places: np.ndarray, indices: np.ndarray, users: np.ndarray, free: np.ndarray
) -> None:
    for entry, place in enumerate(places):
        users[indices[entry]] += 1
        _release(uses[place], users, free)
        uses[place] = indices[entry]


@kernel(allocates=False)
def _share(
    obs: np.ndarray,
    next_obs: np.ndarray,
    first: int,
    streams: np.ndarray,
    done: int,
    shelves: np.ndarray,
    shelved: np.ndarray,
    uses: np.ndarray,
    users: np.ndarray,
    free: np.ndarray,
    main: np.ndarray,
    spill: np.ndarray,
    is_new: np.ndarray,
) -> int:
    """Store the rows after the first `done` while there is room, and give how many are done."""
    stack, places = uses.shape[1] // 2, shelved.shape[1] - 1
    size, slot = shelves.shape[1] // places, (first + done) % len(uses)
    for stream in range(len(shelved)):
        if shelved[stream, -1] >= first + done:  # Left by a write that failed.
            shelved[stream].fill(NONE)
    for entry in range(done, len(streams)):
        row, shelf, held = first + entry, shelves[streams[entry]], shelved[streams[entry]]
        if held[-1] <= row - len(uses):
            held.fill(NONE)
        for frame in range(2 * stack):
            _release(uses[slot, frame], users, free)
            uses[slot, frame] = NONE
        if free[-1] < 2 * stack:
            return entry
        for frame in range(2 * stack):
            source = obs if frame < stack else next_obs
            start, found = (entry * stack + (frame if frame < stack else frame - stack)) * size, 0
            while found < places and (
                held[found] == NONE or not same_bytes(shelf, found * size, source, start, size)
            ):
                found += 1
            if len(is_new):
                is_new[entry, frame] = found == places
            if found == places:
                found = 0
                while held[found] != NONE:
                    found += 1
                free[-1] -= 1
                held[found] = index = free[free[-1]]
                copy_bytes(shelf, found * size, source, start, size)
                if index < len(main):
                    copy_bytes(main[index], 0, source, start, size)
                elif len(main):
                    copy_bytes(spill[index - len(main)], 0, source, start, size)
            uses[slot, frame] = held[found]
            users[held[found]] += 1
        for place in range(places):
            is_in_next_obs = False
            for frame in range(stack, 2 * stack):
                is_in_next_obs |= uses[slot, frame] == held[place]
            if not is_in_next_obs:
                held[place] = NONE
        held[-1], slot = row, slot + 1 if slot + 1 < len(uses) else 0
    return len(streams)
