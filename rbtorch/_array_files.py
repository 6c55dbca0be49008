"""Safetensors files with checksums, written and read in pieces of bounded size.

The metadata key "checksums" lists XXH3 hashes: one of the header's content, then one of each
array in order of name. They describe content and not layout, so any safetensors writer keeps them
valid. A file without the key is read unverified.
"""

import json
import math
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from safetensors import SafetensorError, safe_open
from xxhash import xxh3_64

from rbtorch._files import StrPath, atomic_write

CHUNK_BYTES = 4 << 20
#: NumPy has no bfloat16, so its bits travel in this stand-in.
BFLOAT16 = np.dtype([("bfloat16", "<i2")])
_CHECKSUMS = "checksums"
#: Bytes are hashed in pieces this small, while the transfer has left them in the CPU's cache.
_CACHED_BYTES = 512 << 10


@dataclass(frozen=True)
class LazyArray:
    """An array that is read a range of rows at a time, so that it never sits in memory whole."""

    dtype: np.dtype
    shape: tuple[int, ...]
    read: Callable[[int, int], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(len(self))
        if start >= stop or 0 in self.shape:
            return np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        return self.read(start, stop)


def chunks(start: int, stop: int, row_bytes: int) -> Iterator[slice]:
    """Cut a range of rows into pieces of bounded size."""
    rows = max(1, CHUNK_BYTES // max(1, row_bytes))
    for first in range(start, stop, rows):
        yield slice(first, min(first + rows, stop))


def write_arrays(
    path: StrPath, arrays: Mapping[str, np.ndarray | LazyArray], metadata: dict[str, str]
) -> None:
    """The library's writer needs every array in memory at once, so the file is streamed here."""
    entries, offset = {}, 0
    # Wide types go first, which keeps every array aligned.
    for name, array in sorted(arrays.items(), key=lambda item: -item[1].dtype.itemsize):
        end = offset + math.prod(array.shape) * array.dtype.itemsize
        code = _dtype_code(array.dtype)
        entries[name] = {"dtype": code, "shape": array.shape, "data_offsets": [offset, end]}
        offset = end
    blank = " ".join(["0" * 16] * (1 + len(entries)))
    header = json.dumps({"__metadata__": {_CHECKSUMS: blank, **metadata}, **entries}).encode()
    header += b" " * (-len(header) % 8)
    with atomic_write(path) as file:
        file.write(len(header).to_bytes(8, "little") + header)
        found = {name: _write_array(file, arrays[name]) for name in entries}
        checksums = [_header_checksum(metadata, entries), *map(found.__getitem__, sorted(found))]
        file.seek(8 + header.index(blank.encode()))
        file.write(" ".join(checksums).encode())


class ArrayFile:
    """An open file. Bytes are hashed as they are read, so verifying needs no second pass.

    What was read lazily is known to be sound only once `verify_arrays` has passed.
    Reads are plain ones: the pages of a mapped file would count as the process's memory.
    """

    def __init__(self, path: StrPath, kind: str) -> None:
        if not Path(path).is_file():
            raise FileNotFoundError(f"there is no {kind} file at {path}")
        self._file = Path(path).open("rb", buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        try:
            safe_open(os.fspath(path), framework="np")  # It checks the header against the size.
        except SafetensorError as error:
            raise ValueError(
                f"{path} is truncated, damaged or not an rbtorch {kind} file ({error})"
            ) from None
        self._entries = json.loads(self._file.read(int.from_bytes(self._file.read(8), "little")))
        self._data_start = self._file.tell()
        self.metadata: dict[str, str] = self._entries.pop("__metadata__", None) or {}
        self.names = sorted(self._entries)
        listed = self.metadata.pop(_CHECKSUMS, None)
        checksums = [None] if listed is None else listed.split(" ")
        self._header_checksum = checksums[0]
        self._checksums = dict(zip(self.names, checksums[1:], strict=False))
        self._hashes = {} if listed is None else {name: xxh3_64() for name in self.names}
        self._bytes_hashed = dict.fromkeys(self._hashes, 0)

    def read(self, name: str) -> np.ndarray:
        """A whole array, verified."""
        entry = self._entries[name]
        array = self._read_into(np.empty(entry["shape"], _dtype_of(entry["dtype"])), name, 0)
        self._verify(name)
        return array

    def lazy(self, name: str) -> LazyArray:
        dtype, shape = _dtype_of(self._entries[name]["dtype"]), tuple(self._entries[name]["shape"])

        def read(start: int, stop: int) -> np.ndarray:
            rows = np.empty((stop - start, *shape[1:]), dtype)
            return self._read_into(rows, name, start * rows[:1].nbytes)

        return LazyArray(dtype, shape, read)

    def verify_header(self) -> None:
        if self._header_checksum not in (None, _header_checksum(self.metadata, self._entries)):
            raise ValueError("its header does not match its checksum")

    def verify_arrays(self) -> None:
        """Reads whatever has not been read yet."""
        for name in self.names:
            self._verify(name)

    def _verify(self, name: str) -> None:
        if name in self._hashes:
            first, end = self._entries[name]["data_offsets"]
            self._hash_up_to(name, end - first)
            if self._hashes[name].hexdigest() != self._checksums.get(name):
                raise ValueError(f"its array {name!r} does not match its checksum")

    def _read_into(self, array: np.ndarray, name: str, start: int) -> np.ndarray:
        """Fill `array` from byte `start` of a stored array."""
        self._hash_up_to(name, start)
        self._file.seek(self._data_start + self._entries[name]["data_offsets"][0] + start)
        for piece in _pieces(array):
            if self._file.readinto(piece) != len(piece):
                raise ValueError("it was cut short while it was read")
            if name in self._hashes and start + len(piece) > self._bytes_hashed[name]:
                self._hashes[name].update(piece[self._bytes_hashed[name] - start :])
                self._bytes_hashed[name] = start + len(piece)
            start += len(piece)
        return array

    def _hash_up_to(self, name: str, stop: int) -> None:
        """A hash takes bytes in order, so any that the caller skips are read here."""
        while (done := self._bytes_hashed.get(name, stop)) < stop:
            self._read_into(np.empty(min(stop - done, _CACHED_BYTES), np.uint8), name, done)


def _write_array(file: BinaryIO, array: np.ndarray | LazyArray) -> str:
    """Returns its checksum."""
    if isinstance(array, np.ndarray):
        array = np.atleast_1d(array)
    little_endian, checksum = array.dtype.newbyteorder("<"), xxh3_64()
    rows = max(1, _CACHED_BYTES // max(1, math.prod(array.shape[1:]) * array.dtype.itemsize))
    for start in range(0, len(array), rows):
        for piece in _pieces(np.ascontiguousarray(array[start : start + rows], little_endian)):
            checksum.update(piece)
            file.write(piece)
    return checksum.hexdigest()


def _pieces(array: np.ndarray) -> list[memoryview]:
    data = array.reshape(-1).view(np.uint8).data
    return [data[start : start + _CACHED_BYTES] for start in range(0, len(data), _CACHED_BYTES)]


def _header_checksum(metadata: dict[str, str], entries: dict[str, Any]) -> str:
    """Offsets are left out: a wrong one shows in the checksum of its array."""
    arrays = [[name, entries[name]["dtype"], entries[name]["shape"]] for name in sorted(entries)]
    return xxh3_64(json.dumps([sorted(metadata.items()), arrays]).encode()).hexdigest()


def _dtype_code(dtype: np.dtype) -> str:
    return {"b": "BOOL", "V": "BF16"}.get(dtype.kind, f"{dtype.kind.upper()}{8 * dtype.itemsize}")


def _dtype_of(code: str) -> np.dtype:
    if code in ("BOOL", "BF16"):
        return np.dtype(bool) if code == "BOOL" else BFLOAT16
    return np.dtype(f"<{code[0].lower()}{int(code[1:]) // 8}")
