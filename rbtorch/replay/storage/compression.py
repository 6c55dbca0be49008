"""A column whose values are compressed one by one, so that any of them can be read alone.

Successive frames differ little. So a value is stored as its XOR with a recent *key* value, which is
mostly zeros, or else as a key itself. A key lives for as long as some value refers to it.
"""

import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zstandard

from rbtorch._state import LazyArray
from rbtorch.replay.storage.intrinsics import BYTE, bytes_of
from rbtorch.replay.storage.memory import free_memory

#: Each value costs a `bytes` object and two pointers, which is under 5% of this.
SMALLEST_BYTES = 1024
OVERHEAD_BYTES = sys.getsizeof(b"") + 16
_NO_KEY = -1
_WRITES_BEFORE_FORECAST = 5000

# A value's bytes, and those of its key if it has one.
Entry = tuple[bytes | None, bytes | None]


class CompressedColumn:
    """It is indexed by slot, as the array `[rows, *shape]` that it stands for."""

    def __init__(self, rows: int, dtype: np.dtype, shape: tuple[int, ...]) -> None:
        self.dtype, self._shape, self._size = dtype, shape, math.prod(shape) * dtype.itemsize
        self._values: list[bytes | None] = [None] * rows
        self._keys: list[bytes | None] = [None] * rows
        self.nbytes, self._writes = rows * OVERHEAD_BYTES, 0
        self._compress = zstandard.ZstdCompressor(level=5).compress
        #: For each stream: its latest key as stored and as read, and that group's bytes and count.
        self._groups: dict[int, tuple[bytes, np.ndarray, int, int]] = {}

    def __len__(self) -> int:
        return len(self._values)

    def __setitem__(self, slots: Any, values: Any) -> None:
        self.write(slots, values, None)

    def write(self, slots: Any, values: Any, streams: np.ndarray | None) -> None:
        """Values of one stream, such as an environment, are likely to be alike."""
        slots = range(len(self))[slots] if isinstance(slots, slice) else np.ravel(slots).tolist()
        rows = bytes_of(np.ascontiguousarray(values, self.dtype)).reshape(len(slots), self._size)
        for index, slot in enumerate(slots):
            value, key = self._encode(rows[index], 0 if streams is None else streams.item(index))
            self.nbytes += len(value) - len(self._values[slot] or b"")
            self._values[slot], self._keys[slot] = value, key
            self._writes += 1
            if self._writes == _WRITES_BEFORE_FORECAST:
                self._warn_if_it_will_not_fit()

    def __getitem__(self, slots: np.ndarray) -> np.ndarray:
        return self.values(slots).read_into(np.empty(slots.shape + self._shape, self.dtype))

    def entry(self, slot: int) -> Entry:
        return self._values[slot], self._keys[slot]

    def values(self, slots: np.ndarray) -> "Values":
        return Values([*map(self.entry, slots.ravel().tolist())], self.dtype, self._shape)

    def astype(self, dtype: np.dtype) -> "CompressedColumn":
        twin = CompressedColumn(len(self), dtype, self._shape)
        for slot in np.flatnonzero([value is not None for value in self._values]):
            twin[slot] = self[np.array(slot)]
        return twin

    def _encode(self, row: np.ndarray, stream: int) -> tuple[bytes, bytes | None]:
        whole = None
        if stream in self._groups:
            key, plain_key, spent, count = self._groups[stream]
            change = self._packed(row ^ plain_key)
            # A new key pays off once a value costs more than the mean of its group, key included.
            if len(change) * count < spent:
                whole = self._packed(row) if 2 * len(change) > len(key) else None
                if whole is None or len(change) < len(whole):
                    self._groups[stream] = key, plain_key, spent + len(change), count + 1
                    return change, key
        whole = whole or self._packed(row)
        self._groups[stream] = whole, row.copy(), len(whole), 1
        return whole, None

    def _packed(self, row: np.ndarray) -> bytes:
        """Bytes of the full size are not compressed."""
        # The copy matters: the library's result keeps a block that could hold the worst case.
        packed = memoryview(self._compress(row.data))
        return packed.tobytes() if len(packed) < self._size else row.tobytes()

    def _warn_if_it_will_not_fit(self) -> None:
        mean = (self.nbytes - len(self) * OVERHEAD_BYTES) / self._writes
        needed, (free, where) = mean * (len(self) - self._writes), free_memory()
        if needed > free:
            warnings.warn(
                f"compress=True has shrunk values of {self._size:,} bytes to {mean:,.0f}, so the "
                f"full buffer needs {needed / 1e9:.1f} GB more, and {free / 1e9:.1f} GB are free "
                f"{where}. Lower the capacity, or use memmap_dir instead",
                stacklevel=2,
            )


class Values(NamedTuple):
    """Some compressed values, in order."""

    entries: list[Entry]
    dtype: np.dtype
    shape: tuple[int, ...]

    def read_into(self, out: np.ndarray, known: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """`known` has the values read so far. Calls that share it read each value only once."""
        size, known = math.prod(self.shape) * self.dtype.itemsize, {} if known is None else known
        decompress = zstandard.ZstdDecompressor().decompress
        for (value, key), row in zip(self.entries, bytes_of(out).reshape(-1, size), strict=True):
            if value is None:
                row.fill(0)
            elif id(value) in known:
                row[:] = known[id(value)]
            elif key is None:
                row[:] = _unpacked(value, size, decompress)
            else:
                if id(key) not in known:
                    known[id(key)] = _unpacked(key, size, decompress)
                np.bitwise_xor(_unpacked(value, size, decompress), known[id(key)], row)
            known[id(value)] = row
        return out

    def get_state(self) -> dict[str, Any]:
        """The values as they are stored, and then any other keys of theirs."""
        parts: list[Any] = [value for value, _ in self.entries]
        keys = {id(key): key for _, key in self.entries if key is not None}
        places = {id(value): place for place, value in enumerate(parts) if id(value) in keys}
        for key in [each for name, each in keys.items() if name not in places]:
            places[id(key)] = len(parts)
            parts.append(key)
        ends = np.cumsum([0, *map(len, parts)])

        def read(start: int, stop: int) -> np.ndarray:
            first, last = np.searchsorted(ends, [start, stop - 1], side="right") - 1
            joined = np.frombuffer(b"".join(parts[first : last + 1]), BYTE)
            return joined[start - ends[first] : stop - ends[first]]

        return {
            "codec": "zstd",
            "dtype": self.dtype.name,
            "shape": self.shape,
            "keys": np.array([places.get(id(key), _NO_KEY) for _, key in self.entries], np.int64),
            "ends": ends,
            "data": LazyArray(BYTE, (int(ends[-1]),), read),
        }


def opened(stored: Any) -> Any:
    """The lazy array that a state of `Values` stands for. An array stays as it is."""
    if not isinstance(stored, dict):
        return stored
    dtype, shape = np.dtype(stored["dtype"]), tuple(stored["shape"])
    keys, ends, data = stored["keys"], stored["ends"], stored["data"]
    if stored["codec"] != "zstd":
        raise ValueError(f"its codec {stored['codec']!r} is unknown")

    def read(start: int, stop: int) -> np.ndarray:
        own_keys, parts = keys[start:stop].tolist(), {_NO_KEY: None}
        for place in sorted({*range(start, stop), *own_keys} - {_NO_KEY}):
            parts[place] = data[ends.item(place) : ends.item(place + 1)].tobytes()
        entries: Any = [(parts[place], parts[key]) for place, key in enumerate(own_keys, start)]
        return Values(entries, dtype, shape).read_into(np.empty((stop - start, *shape), dtype))

    return LazyArray(dtype, (len(keys), *shape), read)


def _unpacked(value: bytes, size: int, decompress: Callable[[bytes], bytes]) -> np.ndarray:
    if len(value) == size:
        return np.frombuffer(value, BYTE)
    with suppress(zstandard.ZstdError):
        if zstandard.frame_content_size(value) == size:  # Or a file could ask for any memory.
            return np.frombuffer(decompress(value), BYTE)
    raise ValueError("a compressed value is damaged")
