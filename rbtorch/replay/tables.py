"""Preallocated columns of fixed length: packed on the host, or plain tensors on any device."""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from torch import Tensor

from rbtorch._state import StrPath

# Below this size a column shares a row with the others, and one gather fetches them all.
LARGEST_PACKED_BYTES = 512

Slots = np.ndarray | slice | int


class Column(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class Place:
    """Where tables live: in RAM, in files under `memmap_dir`, or on an accelerator."""

    device: torch.device
    memmap_dir: Path | None = None

    @property
    def is_host(self) -> bool:
        return self.device.type == "cpu"

    def table(self, rows: int, columns: Sequence[Column]) -> "PackedTable | TorchTable":
        if self.is_host:
            return PackedTable(rows, columns, self.memmap_dir)
        return TorchTable(rows, columns, self.device)

    def require(self, nbytes: int) -> None:
        """Refuse now what would otherwise kill the process hours later, as the pages fill."""
        if self.memmap_dir is not None:
            self.memmap_dir.mkdir(parents=True, exist_ok=True)
            free, where = shutil.disk_usage(self.memmap_dir).free, f"under {self.memmap_dir}"
        elif self.device.type == "cuda":
            free, where = torch.cuda.mem_get_info(self.device)[0], f"on {self.device}"
        else:
            free, where = psutil.virtual_memory().available, "in memory"
        if nbytes > free:
            raise MemoryError(
                f"the buffer needs {nbytes:,} bytes ({nbytes / 1e9:.1f} GB), and "
                f"{free / 1e9:.1f} GB are free {where}. Lower the capacity, store each frame once "
                "with deduplicate=True and frame_stack, use a smaller dtype, or put it on a "
                "large disk with memmap_dir"
            )


def usable_device(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"the device {str(device)!r} cannot be used: {cause}") from None


def choose_place(
    device: torch.device, storage_device: str | torch.device | None, memmap_dir: StrPath | None
) -> Place:
    if memmap_dir is None:
        return Place(usable_device(storage_device or device))
    if torch.device(storage_device or "cpu").type != "cpu":
        raise ValueError(f"memmap_dir keeps rows on disk, so they cannot be on {storage_device}")
    return Place(torch.device("cpu"), Path(memmap_dir).expanduser())


class PackedTable:
    """Host tensors, used through NumPy views because a torch call costs microseconds."""

    def __init__(self, rows: int, columns: Sequence[Column], memmap_dir: Path | None) -> None:
        self._columns = list(columns)
        self._packed = [i for i, each in enumerate(columns) if each.nbytes <= LARGEST_PACKED_BYTES]
        self._large = [i for i in range(len(columns)) if i not in self._packed]
        # The widest types go first, so that every column is aligned without padding.
        widest_first = sorted(self._packed, key=lambda i: -columns[i].dtype.itemsize)
        ends = np.cumsum([0] + [columns[i].nbytes for i in widest_first]).tolist()
        self._offsets = dict(zip(widest_first, ends, strict=False))
        alignment = max((columns[i].dtype.itemsize for i in self._packed), default=1)
        self._row_bytes = max(1, math.ceil(ends[-1] / alignment)) * alignment

        self._packed_tensor = _allocate(rows, self._row_bytes, memmap_dir)
        self._large_tensors = [_allocate(rows, columns[i].nbytes, memmap_dir) for i in self._large]
        self.nbytes = sum(each.nbytes for each in (self._packed_tensor, *self._large_tensors))
        self._make_views()

    def _make_views(self) -> None:
        columns = self._columns
        self._names = [str(i) for i in self._packed]
        record = np.dtype(
            {
                "names": self._names,
                "formats": [tuple(columns[i]) for i in self._packed],
                "offsets": [self._offsets[i] for i in self._packed],
                "itemsize": self._row_bytes,
            }
        )
        self._records = self._packed_tensor.numpy().view(record)[:, 0]
        views = {i: self._records[str(i)] for i in self._packed}
        for i, tensor in zip(self._large, self._large_tensors, strict=True):
            shape = (len(tensor), *columns[i].shape)
            views[i] = np.ndarray(shape, columns[i].dtype, tensor.numpy())
        self.views: list[np.ndarray] = [views[i] for i in range(len(columns))]

    def write_row(self, slot: int, values: Sequence[Any]) -> None:
        if self._large:
            for view, value in zip(self.views, values, strict=True):
                view[slot] = value
        else:
            self._records[slot] = tuple(values)

    def write(self, column: int, slots: Slots, values: Any) -> None:
        self.views[column][slots] = values

    def read(self, column: int, slots: np.ndarray) -> np.ndarray:
        view = self.views[column]
        return view.take(slots, axis=0) if column in self._large else view[slots]

    def gather(self, column: int, slots: np.ndarray) -> Tensor:
        return torch.from_numpy(self.read(column, slots))

    def gather_rows(self, slots: np.ndarray) -> list[Tensor]:
        records, to_tensor = self._records.take(slots), torch.from_numpy
        tensors = [to_tensor(records[name].copy()) for name in self._names]
        for column in self._large:
            tensors.insert(column, self.gather(column, slots))
        return tensors

    def retype(self, column: int, dtype: np.dtype) -> None:
        """Convert a column to a type that is no wider, in the memory that it has."""
        values = self.views[column].astype(dtype)
        self._columns[column] = Column(dtype, self._columns[column].shape)
        self._make_views()
        self.views[column][:] = values


class TorchTable:
    """One tensor a column, through torch calls alone."""

    def __init__(self, rows: int, columns: Sequence[Column], device: torch.device) -> None:
        self._device = device
        self._tensors = [
            torch.zeros((rows, *shape), dtype=getattr(torch, dtype.name), device=device)
            for dtype, shape in columns
        ]

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self._tensors)

    def write_row(self, slot: int, values: Sequence[Any]) -> None:
        for column, value in enumerate(values):
            self.write(column, slot, value)

    def write(self, column: int, slots: Slots, values: Any) -> None:
        tensor = self._tensors[column]
        index = torch.as_tensor(slots) if isinstance(slots, np.ndarray) else slots
        tensor[index] = torch.from_numpy(np.array(values)).to(self._device, tensor.dtype)

    def read(self, column: int, slots: np.ndarray) -> np.ndarray:
        return self.gather(column, slots).numpy(force=True)

    def gather(self, column: int, slots: np.ndarray) -> Tensor:
        return self._tensors[column][torch.as_tensor(slots, dtype=torch.int64, device=self._device)]

    def gather_rows(self, slots: np.ndarray) -> list[Tensor]:
        index = torch.as_tensor(slots, device=self._device)
        return [tensor[index] for tensor in self._tensors]

    def retype(self, column: int, dtype: np.dtype) -> None:
        self._tensors[column] = self._tensors[column].to(getattr(torch, dtype.name))


def _allocate(rows: int, row_bytes: int, memmap_dir: Path | None) -> Tensor:
    if memmap_dir is None:
        # NumPy asks the kernel for huge pages and torch does not; they speed up random reads.
        return torch.from_numpy(np.zeros((rows, row_bytes), np.uint8))
    # The file has no name, so it goes with the process however that ends.
    with tempfile.TemporaryFile(dir=memmap_dir) as file:
        if hasattr(os, "posix_fallocate"):
            # A full disk is an error now, not a bus error at some later write.
            os.posix_fallocate(file.fileno(), 0, rows * row_bytes)
        return torch.from_numpy(np.memmap(file, np.uint8, "r+", shape=(rows, row_bytes)))
