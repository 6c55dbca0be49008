"""Host memory for rows: how much is free, and blocks of it in RAM or in files."""

import ctypes
import math
import mmap
import os
import sys
import tempfile
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from rbtorch._files import naming_the_file
from rbtorch.replay.storage.intrinsics import CACHE_LINE

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
# By controller, blank in cgroup v2: the files of limit and use, and the prefix of statistics.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_MAP_FIXED = 0x10
_MAP_NORESERVE = 0x4000 if sys.platform == "linux" else 0

# The address and length of each file that this process maps for writing, by its descriptor.
_mapped: dict[int, tuple[int, int]] = {}


def free_memory() -> tuple[int, str]:
    """How many more bytes this process can fill, and what sets that bound."""
    bounds = [(room, "under the memory limit of this container or job") for room in _group_room()]
    return min([(psutil.virtual_memory().available, "in memory"), *bounds])


def _group_room() -> Iterator[int]:
    """What is left under the limit of each control group that holds this process."""
    with suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for controller in _GROUP_FILES.keys() & controllers.split(","):
                for each in (group, *group.parents):
                    # A container sees only some of the groups, and "max" is no limit.
                    with suppress(OSError, ValueError):
                        yield _room(GROUPS / controller / each, *_GROUP_FILES[controller])


def _room(folder: Path, limit_file: str, use_file: str, prefix: str) -> int:
    limit, used = (int((folder / name).read_text()) for name in (limit_file, use_file))
    with suppress(OSError):
        statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        # Cached files count as used, but give way.
        used -= sum(int(statistics.get(f"{prefix}{on}_file", 0)) for on in ("active", "inactive"))
    return max(limit - used, 0)


def aligned(allocate: Callable[..., np.ndarray], nbytes: int) -> np.ndarray:
    """Bytes that start on a cache line, so that no copy of a line touches two."""
    block = allocate(nbytes + CACHE_LINE, np.uint8)
    return block[-block.ctypes.data % CACHE_LINE :][:nbytes]


def zeroed_rows(rows: int, row_bytes: int, memmap_dir: Path | None) -> np.ndarray:
    nbytes = rows * row_bytes
    if memmap_dir is None:
        # NumPy asks the kernel for huge pages and torch does not; they speed up random reads.
        return aligned(np.zeros, nbytes).reshape(rows, row_bytes)
    # The file has no name, so it goes with the process however that ends.
    with naming_the_file(memmap_dir), tempfile.TemporaryFile(dir=memmap_dir) as file:
        file.truncate(nbytes)
        if hasattr(os, "posix_fallocate"):
            # A full disk is an error now, not a bus error at some later write.
            os.posix_fallocate(file.fileno(), 0, nbytes)
        block = np.frombuffer(mmap.mmap(file.fileno(), nbytes), np.uint8)
        descriptor = os.dup(file.fileno())
    _mapped[descriptor] = block.ctypes.data, nbytes
    weakref.finalize(block, _forget, descriptor)
    return block.reshape(rows, row_bytes)


def _forget(descriptor: int) -> None:
    _mapped.pop(descriptor, None)
    os.close(descriptor)


def _keep_writes_private() -> None:
    """In a forked child, map each file anew as copy-on-write, under the arrays that view it."""
    while _mapped:
        descriptor, (address, nbytes) = _mapped.popitem()
        map_file = ctypes.CDLL(None, use_errno=True).mmap
        map_file.restype = ctypes.c_void_p
        map_file.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
        flags = mmap.MAP_PRIVATE | _MAP_FIXED | _MAP_NORESERVE
        access = mmap.PROT_READ | mmap.PROT_WRITE
        if map_file(address, nbytes, access, flags, descriptor, 0) != address:
            raise OSError(ctypes.get_errno(), "cannot give this child its own view of memmap_dir")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_writes_private)


class ForkWatch:
    """Tells a forked child when its parent overwrites rows that it still reads from their files."""

    def __init__(self) -> None:
        self._owner, self._has_warned = os.getpid(), False
        self._owners_oldest = np.frombuffer(mmap.mmap(-1, 8), np.int64)

    def publish(self, oldest: int) -> None:
        if os.getpid() == self._owner:
            self._owners_oldest[0] = oldest

    def check(self, oldest: int) -> None:
        if self._owners_oldest[0] > oldest and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "since this process was forked, its parent has overwritten rows under memmap_dir, "
                "so a batch may mix old rows with new. Use rbtorch.prefetch, or start it by spawn",
                stacklevel=2,
            )


class Recycler:
    """Lends blocks for large batches, and reuses a block once its batch is garbage.

    The allocator tends to hand such blocks back to the system, and faulting their pages in
    again costs several times the copy itself.
    """

    # An obs and a next_obs, for the batch in use and the one being drawn.
    KEPT = 4
    LARGEST_KEPT_BYTES = 64 << 20

    def __init__(self) -> None:
        self._loans: deque[tuple[np.ndarray, weakref.ref]] = deque(maxlen=self.KEPT)

    def lend(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """An array to wrap in a tensor. NumPy views of it would not keep the loan alive."""
        for index, (block, loan) in enumerate(self._loans):
            if loan() is None and block.shape == shape and block.dtype == dtype:
                del self._loans[index]
                break
        else:
            block = np.ndarray(shape, dtype, aligned(np.empty, math.prod(shape) * dtype.itemsize))
        lent = block.view()
        if block.nbytes <= self.LARGEST_KEPT_BYTES:
            self._loans.append((block, weakref.ref(lent)))
        return lent
