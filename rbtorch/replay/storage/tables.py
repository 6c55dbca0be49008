"""Preallocated columns of fixed length: packed on the host, or plain tensors on any device."""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbtorch._files import StrPath
from rbtorch.replay import devices
from rbtorch.replay.devices import Device, upload, usable_device
from rbtorch.replay.storage.compression import OVERHEAD_BYTES, SMALLEST_BYTES, CompressedColumn
from rbtorch.replay.storage.gather import copy_large_rows, split_rows
from rbtorch.replay.storage.intrinsics import BYTE, bytes_of
from rbtorch.replay.storage.memory import Recycler, free_memory, zeroed_rows
from rbtorch.replay.storage.schema import Schema

# Below this size a column shares a row with the others, and one gather fetches them all.
LARGEST_PACKED_BYTES = 512
# NumPy's limit on the size of a dtype.
LARGEST_RECORD_BYTES = 2**31 - 1

INTERRUPTS = (KeyboardInterrupt, SystemExit)


Slots = np.ndarray | Tensor | slice | int
Late = tuple[int, ...]


def uninterrupted(action: Callable[..., None], *arguments: Any) -> None:
    """Finish an action that is safe to repeat, even if Ctrl-C stops it half-way."""
    try:
        action(*arguments)
    except INTERRUPTS:
        action(*arguments)
        raise


class Column(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class Place:
    """Where tables live: in RAM, compressed or not, in files, or on an accelerator."""

    device: torch.device
    memmap_dir: Path | None = None
    compress: bool = False

    @property
    def is_host(self) -> bool:
        return self.device.type == "cpu"

    @property
    def has_float64(self) -> bool:
        return devices.has_float64(self.device)

    def fitted(self, schema: Schema) -> Schema:
        return schema if self.has_float64 else schema.without_float64()

    def table(self, rows: int, columns: Sequence[Column]) -> "PackedTable | TorchTable":
        if self.is_host:
            return PackedTable(rows, columns, self)
        return TorchTable(rows, columns, self.device)

    def compresses(self, column: Column) -> bool:
        return self.compress and column.nbytes >= SMALLEST_BYTES

    def require(self, rows: int, columns: Sequence[Column]) -> None:
        """Refuse now what would otherwise kill the process hours later, as the pages fill."""
        nbytes = rows * sum(OVERHEAD_BYTES if self.compresses(x) else x.nbytes for x in columns)
        if self.memmap_dir is not None:
            self.memmap_dir.mkdir(parents=True, exist_ok=True)
            free, where = shutil.disk_usage(self.memmap_dir).free, f"under {self.memmap_dir}"
        elif self.device.type == "cuda":
            free, where = torch.cuda.mem_get_info(self.device)[0], f"on {self.device}"
        else:
            free, where = free_memory()
        if nbytes > free:
            raise MemoryError(
                f"the buffer needs {nbytes:,} bytes ({nbytes / 1e9:.1f} GB), and "
                f"{free / 1e9:.1f} GB are free {where}. Lower the capacity, store each frame once "
                "with deduplicate=True and frame_stack, use compress=True or a smaller dtype, or "
                "put it on a large disk with memmap_dir"
            )


def choose_place(
    device: torch.device, storage_device: Device | None, memmap_dir: StrPath | None, compress: bool
) -> Place:
    if compress:
        if not is_plain_ram(storage_device, memmap_dir):
            raise ValueError(
                "compress=True keeps values of varying size in RAM, so it takes no memmap_dir and "
                "no other storage_device. Batches can still arrive on any device"
            )
        return Place(torch.device("cpu"), compress=True)
    if memmap_dir is None:
        return Place(usable_device(storage_device or device))
    if torch.device(storage_device or "cpu").type != "cpu":
        raise ValueError(f"memmap_dir keeps rows on disk, so they cannot be on {storage_device}")
    return Place(torch.device("cpu"), Path(memmap_dir).expanduser())


def is_plain_ram(storage_device: Device | None, memmap_dir: StrPath | None) -> bool:
    return memmap_dir is None and torch.device(storage_device or "cpu").type == "cpu"


class PackedTable:
    """Host memory, used through NumPy views because a torch call costs microseconds."""

    def __init__(self, rows: int, columns: Sequence[Column], place: Place) -> None:
        self.columns = list(columns)
        small = [i for i, column in enumerate(columns) if column.nbytes <= LARGEST_PACKED_BYTES]
        # The widest types go first, so that every column is aligned without padding.
        small.sort(key=lambda i: -columns[i].dtype.itemsize)
        edges = np.cumsum([0] + [columns[i].nbytes for i in small])
        #: Where each small column starts in a row of `packed`.
        self.offsets = dict(sorted(zip(small, edges.tolist(), strict=False)))
        alignment = columns[small[0]].dtype.itemsize if small else 1
        row_bytes = max(1, math.ceil(edges[-1] / alignment)) * alignment

        self.packed = zeroed_rows(rows, row_bytes, place.memmap_dir)
        self._large: dict[int, tuple[Any, Recycler]] = {
            i: (
                CompressedColumn(rows, *column)
                if place.compresses(column)
                else zeroed_rows(rows, column.nbytes, place.memmap_dir),
                Recycler(),
            )
            for i, column in enumerate(columns)
            if i not in small
        }
        #: The columns whose entry in `views` is a `CompressedColumn`, which kernels cannot reach.
        self.compressed = {i for i, column in enumerate(columns) if place.compresses(column)}
        self._make_views()

    @property
    def nbytes(self) -> int:
        return self.packed.nbytes + sum(raw.nbytes for raw, _ in self._large.values())

    def _make_views(self) -> None:
        spans = {i: (offset, self.columns[i].nbytes) for i, offset in self.offsets.items()}
        self._span = {i: np.array([span]) for i, span in spans.items()}
        self._spans = cache(partial(_early_and_late, spans))
        self._all_spans = self._spans(())[0]
        self._batch_shape: tuple[int, ...] | None = None
        records = self.packed.view(self._record_type(()))[:, 0]
        self.views: list[Any] = [
            records[str(i)] if i in self.offsets else self._large[i][0]
            for i in range(len(self.columns))
        ]
        for i in self._large.keys() - self.compressed:
            dtype, shape = self.columns[i]
            self.views[i] = np.ndarray((len(self.packed), *shape), dtype, self.views[i])

    def _record_type(self, lead: tuple[int, ...]) -> np.dtype:
        """The small columns of `lead` rows as one record, column after column."""
        count, small = math.prod(lead), [self.columns[i] for i in self.offsets]
        record: Any = {
            "names": [str(i) for i in self.offsets],
            "formats": [(dtype, lead + shape) for dtype, shape in small],
            "offsets": [offset * count for offset in self.offsets.values()],
            "itemsize": self.packed.shape[1] * count,
        }
        return np.dtype(record)

    def write(self, column: int, slots: Slots, values: Any, envs: Any = None) -> None:
        if column in self.compressed:
            self.views[column].write(slots, values, envs)
        else:
            self.views[column][slots] = values

    def span(self, column: int) -> tuple[np.ndarray, int]:
        """The rows of bytes that hold a column, and where in each it starts."""
        if column in self._large:
            return self._large[column][0], 0
        return self.packed, self.offsets[column]

    def read(self, column: int, ids: np.ndarray) -> np.ndarray:
        """One column of the slots `ids % rows`."""
        if column in self._large:
            return self.views[column][ids % len(self.packed)]
        (dtype, shape), span = self.columns[column], self._span[column]
        out = np.empty(ids.shape + shape, dtype)
        split_rows(self.packed, ids.ravel(), span, self.offsets[column], bytes_of(out))
        return out

    def _lend(self, column: int, ids: np.ndarray) -> np.ndarray:
        if column not in self._large:
            return self.read(column, ids)
        (dtype, shape), (raw, recycler) = self.columns[column], self._large[column]
        out = recycler.lend(ids.shape + shape, dtype)
        if column in self.compressed:
            raw.values(ids % len(raw)).read_into(out)
        else:
            copy_large_rows(raw, ids.ravel(), bytes_of(out))
        return out

    def lend_rows(self, ids: np.ndarray, late: Late, late_ids: Any) -> Sequence[np.ndarray]:
        """Every column of some rows, to wrap in tensors. Those in `late` are of `late_ids`."""
        if ids.shape != self._batch_shape:
            if not 0 < ids.size * self.packed.shape[1] <= LARGEST_RECORD_BYTES:
                return [
                    self._lend(i, late_ids if i in late else ids) for i in range(len(self.columns))
                ]
            self._batch_shape, self._batch_type = ids.shape, self._record_type(ids.shape)
        # One record holds the batch, so that a single call gives an array for each column.
        block = np.empty(self._batch_type.itemsize, BYTE)
        if late:
            spans, late_spans = self._spans(late)
            split_rows(self.packed, ids.ravel(), spans, 0, block)
            split_rows(self.packed, late_ids, late_spans, 0, block)
        else:
            split_rows(self.packed, ids.ravel(), self._all_spans, 0, block)
        small = np.ndarray((), self._batch_type, block).item()
        if not self._large:
            return small
        arrays = [*small]
        for column in self._large:
            arrays.insert(column, self._lend(column, late_ids if column in late else ids))
        return arrays

    def retype(self, column: int, dtype: np.dtype) -> None:
        """Convert a column to a type that is no wider, in the memory that it has."""
        values = self.views[column].astype(dtype)
        self.columns[column] = Column(dtype, self.columns[column].shape)
        if column in self.compressed:
            self._large[column], self.views[column] = (values, Recycler()), values
            return
        if column in self._large:
            raw, recycler = self._large[column]
            narrower = np.ndarray((len(raw), self.columns[column].nbytes), BYTE, raw)
            self._large[column] = narrower, recycler
        self._make_views()
        self.views[column][:] = values


def _early_and_late(spans: dict[int, tuple[int, int]], late: Late) -> list[np.ndarray]:
    groups = [[span for i, span in spans.items() if (i in late) == side] for side in (False, True)]
    return [np.array(sorted(group), np.int64).reshape(-1, 2) for group in groups]


class TorchTable:
    """One tensor a column, through torch calls alone. Each has a spare slot after the last."""

    def __init__(self, rows: int, columns: Sequence[Column], device: torch.device) -> None:
        self._rows, self._device, self._dtypes = rows, device, [dtype for dtype, _ in columns]
        self._tensors = [
            torch.zeros((rows + 1, *shape), dtype=_indexable(dtype), device=device)
            for dtype, shape in columns
        ]

    @property
    def nbytes(self) -> int:
        return sum(tensor[:-1].nbytes for tensor in self._tensors)

    def write(self, column: int, slots: Slots, values: Any, envs: Any = None) -> None:
        tensor, index = self._tensors[column], slots
        if not isinstance(values, Tensor):
            values = self.index(np.asarray(values, self._dtypes[column]))
        if isinstance(slots, np.ndarray):
            index = self.index(slots)
        tensor[index] = values.view(tensor.dtype)

    def read(self, column: int, ids: np.ndarray) -> np.ndarray:
        return self.gather(column, self.index(ids)).numpy(force=True).view(self._dtypes[column])

    def gather(self, column: int, ids: Tensor) -> Tensor:
        """Wide unsigned integers come as signed ones with the same bits."""
        return self._tensors[column][ids % self._rows]

    def index(self, ids: np.ndarray | Tensor) -> Tensor:
        return upload([ids], self._device)[0]

    def retype(self, column: int, dtype: np.dtype) -> None:
        self._tensors[column] = self._tensors[column].to(_indexable(dtype))
        self._dtypes[column] = dtype


def _indexable(dtype: np.dtype) -> torch.dtype:
    """Torch can index few unsigned types."""
    return getattr(torch, dtype.name.removeprefix("u") if dtype.itemsize > 1 else dtype.name)
