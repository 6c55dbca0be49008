"""State trees on disk: one safetensors file with versioned JSON in its header, and no pickle."""

import json
import math
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from rbtorch._files import StrPath, atomic_write, check_version, damage_named

FORMAT_VERSION = 1
CHUNK_BYTES = 16 << 20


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


def save_state(path: StrPath, state: Any, *, kind: str) -> None:
    """Write a tree of dicts, lists, tuples, JSON scalars, arrays and tensors."""
    arrays: dict[str, np.ndarray | LazyArray] = {}
    tree = _encode(state, "", arrays)
    description = {"kind": kind, "format_version": FORMAT_VERSION, "state": tree}
    header: dict[str, Any] = {"__metadata__": {"rbtorch": json.dumps(description)}}
    # The library's writer needs every tensor in memory at once, so the file is streamed here.
    # Wide types go first, which keeps every tensor aligned.
    names = sorted(arrays, key=lambda name: -arrays[name].dtype.itemsize)
    offset = 0
    for name in names:
        array = arrays[name]
        end = offset + math.prod(array.shape) * array.dtype.itemsize
        code = _dtype_code(array.dtype)
        header[name] = {"dtype": code, "shape": array.shape, "data_offsets": [offset, end]}
        offset = end
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    with atomic_write(path) as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for name in names:
            _write_array(file, arrays[name])


def load_state(path: StrPath, *, kind: str) -> Any:
    """Read back what `save_state` wrote. A `LazyArray` stays lazy."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no {kind} file at {path}")
    try:
        file = safe_open(os.fspath(path), framework="np")
    except SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, damaged or not an rbtorch {kind} file ({error})"
        ) from None
    metadata = file.metadata() or {}
    if "rbtorch" not in metadata:
        raise ValueError(f"{path} is a safetensors file, but not an rbtorch {kind} file")
    with damage_named(path):
        description = json.loads(metadata["rbtorch"])
        found, version = description["kind"], int(description["format_version"])
    if found != kind:
        raise ValueError(f"{path} is an rbtorch {found} file, not a {kind} file")
    check_version(path, version, FORMAT_VERSION)
    with damage_named(path):
        return _decode(description["state"], file, _RowReader(path))


class _RowReader:
    """Reads rows by plain reads: the pages of a mapped file would count as the process's memory."""

    def __init__(self, path: StrPath) -> None:
        self._file = Path(path).open("rb")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._header = json.loads(self._file.read(int.from_bytes(self._file.read(8), "little")))
        self._data_start = self._file.tell()

    def lazy(self, name: str) -> LazyArray:
        entry = self._header[name]
        dtype, shape = _dtype_of(entry["dtype"]), tuple(entry["shape"])
        first_byte = self._data_start + entry["data_offsets"][0]

        def read(start: int, stop: int) -> np.ndarray:
            rows = np.empty((stop - start, *shape[1:]), dtype.newbyteorder("<"))
            self._file.seek(first_byte + start * rows[:1].nbytes)
            if self._file.readinto(rows.data) != rows.nbytes:
                raise ValueError("it was cut short while it was read")
            return rows

        return LazyArray(dtype, shape, read)


def _encode(value: Any, where: str, arrays: dict[str, np.ndarray | LazyArray]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        pairs = [
            [_encode(key, where, arrays), _encode(item, f"{where}/{key}", arrays)]
            for key, item in value.items()
        ]
        return {"dict": pairs}
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{where}/{index}", arrays) for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}

    tag = "lazy" if isinstance(value, LazyArray) else "array"
    if isinstance(value, torch.Tensor):
        tag = "bfloat16" if value.dtype == torch.bfloat16 else "tensor"
        value = (value.view(torch.int16) if tag == "bfloat16" else value).numpy(force=True)
    if not isinstance(value, np.ndarray | LazyArray) or value.dtype.kind not in "biuf":
        what = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"cannot save {where or 'the state'}: {what} is not plain numeric data")
    name = where.lstrip("/")
    while name in arrays:
        name += "'"
    arrays[name] = value
    return {tag: name}


def _decode(node: Any, file: Any, rows: _RowReader) -> Any:
    if isinstance(node, list):
        return [_decode(item, file, rows) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "dict":
        return {_decode(key, file, rows): _decode(item, file, rows) for key, item in content}
    if tag == "tuple":
        return tuple(_decode(content, file, rows))
    if tag == "lazy":
        return rows.lazy(content)
    array = np.array(file.get_tensor(content))
    if tag == "array":
        return array
    tensor = torch.from_numpy(array)
    return tensor.view(torch.bfloat16) if tag == "bfloat16" else tensor


def _write_array(file: BinaryIO, array: np.ndarray | LazyArray) -> None:
    if isinstance(array, np.ndarray):
        array = np.atleast_1d(array)
    little_endian = array.dtype.newbyteorder("<")
    for rows in chunks(0, len(array), math.prod(array.shape[1:]) * array.dtype.itemsize):
        file.write(np.ascontiguousarray(array[rows], little_endian).data)


def _dtype_code(dtype: np.dtype) -> str:
    return "BOOL" if dtype.kind == "b" else f"{dtype.kind.upper()}{8 * dtype.itemsize}"


def _dtype_of(code: str) -> np.dtype:
    return np.dtype(bool if code == "BOOL" else f"{code[0].lower()}{int(code[1:]) // 8}")
