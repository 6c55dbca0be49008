"""Writing rows on a device without waiting for it.

With a mask on the device, only the device knows how many rows a step wrote. So it keeps a count
and links of its own, and the host catches up when somebody asks it for the count.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch.replay.devices import download, upload
from rbtorch.replay.storage.env_links import AFTER, BEFORE, NO_ROW, EnvLinks
from rbtorch.replay.storage.tables import TorchTable, uninterrupted
from rbtorch.samplers import Fill

_MOST_WAITING = 1024


class DeviceFill(Fill):
    """A fill that first does all that was deferred, with one read, if a count needs it."""

    def __init__(self, size: int, written: int, capacity: int, lock: Any = None) -> None:
        #: What the host knows without asking the device.
        self.known = Fill(size, written, capacity)
        self.capacity, self._lock = capacity, lock
        self.waiting: deque[tuple[Callable[..., None], list[Any]]] = deque()
        self._is_settling = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Fill, (self.size, self.written, self.capacity)

    @property
    def size(self) -> int:  # type: ignore[override]
        return (self.known if self.known.size == self.capacity else self.settle()).size

    @property
    def written(self) -> int:
        return self.settle().written

    @written.setter
    def written(self, written: int) -> None:
        self.settle().written = written

    def advance(self, rows: int) -> None:
        self.settle().advance(rows)

    def defer(self, action: Callable[..., None], *values: Any) -> None:
        """Call `action` with these values as arrays, after all that was deferred before it."""
        self.waiting.append((action, [*values]))
        needs_no_read = len(self.waiting) == 1 and not any(isinstance(x, Tensor) for x in values)
        if needs_no_read or len(self.waiting) >= _MOST_WAITING:
            self.settle()

    def settle(self) -> Fill:
        if not self.waiting:
            return self.known
        with self._lock:
            if self._is_settling:
                return self.known
            arrays = iter(download([value for _, values in self.waiting for value in values]))
            for _, values in self.waiting:
                values[:] = [next(arrays) for _ in values]
            try:
                self._is_settling = True
                while self.waiting:
                    action, values = self.waiting[0]
                    try:
                        uninterrupted(action, *values)
                    finally:
                        self.waiting.popleft()
            finally:
                self._is_settling = False
            return self.known


class DeviceLinks:
    """The device's own count of rows, and its copy of `EnvLinks`. Call `refresh` before reading.

    Like the table's columns, the links have a spare last slot, which takes the masked rows.
    """

    def __init__(self, links: EnvLinks, fill: DeviceFill, device: torch.device) -> None:
        self._links, self.fill, self._device = links, fill, device
        self._first = fill.written
        self._before, self._after = torch.full((2, len(links.table) + 1), NO_ROW, device=device)
        self._newest = torch.full((links.count,), NO_ROW, device=device)
        self.written = self.oldest = torch.full((), self._first, device=device)
        #: How many rows have come, masked ones too: the most that can have been written.
        self.offered = 0
        #: Whether the latest write had its mask on the device.
        self.is_masked = False
        self._stale_from: int | None = None

    def note_host_write(self, start: int, count: int) -> None:
        self.offered, self.is_masked = self.offered + count, False
        if self._stale_from is None:
            self._stale_from = start

    def refresh(self) -> None:
        """Copy what the host has linked since the last call."""
        if self._stale_from is None:
            return
        links, fill = self._links, self.fill
        if links.count > 1:
            ids = np.arange(max(self._stale_from, fill.oldest), fill.written)
            slots = np.concatenate([ids, links.before(ids)]) % fill.capacity
            index, rows, self._newest = upload(
                [slots, links.table[slots], links.heads()], self._device
            )
            self._before[index], self._after[index] = rows[:, BEFORE], rows[:, AFTER]
        self.written, self.oldest = (
            torch.full((), each, device=self._device) for each in (fill.written, fill.oldest)
        )
        self._stale_from = None

    def neighbours(self, ids: Tensor, forward: bool) -> Tensor:
        """The row after or before each of these in its environment, which may not be stored."""
        if self._links.count == 1:
            return ids + (1 if forward else -1)
        return (self._after if forward else self._before)[ids % self.fill.capacity]

    def chains(self, ids: Tensor, length: int, forward: bool) -> Tensor:
        """`[len(ids), length]` neighbours of neighbours. Past the stored rows they mean nothing."""
        if self._links.count == 1:
            return ids[:, None] + torch.arange(length, device=ids.device) * (1 if forward else -1)
        chain = [ids]
        while len(chain) < length:
            chain.append(self.neighbours(chain[-1], forward))
        return torch.stack(chain, dim=1)

    def write(self, table: TorchTable, values: list[Any], mask: Any) -> None:
        """Write whole steps, which fit in the ring. Values and `mask` have one leading axis."""
        self.refresh()
        capacity, count, envs = self.fill.capacity, len(values[0]), self._links.count
        is_masked = isinstance(mask, Tensor)
        if mask is None:
            values, real = (
                upload(values, self._device),
                self.written.new_ones(count, dtype=torch.bool),
            )
        else:
            mask = mask.clone() if is_masked else mask.copy()
            *values, real = upload([*values, mask], self._device)
        ids = self.written - 1 + real.cumsum(0)
        slots, written = torch.where(real, ids % capacity, capacity), ids[-1] + 1
        oldest = (written - capacity).clamp(min=self._first)
        if envs > 1:
            own = torch.where(real, ids, NO_ROW).view(-1, envs)
            if len(own) == 1:
                before, newest = self._newest, torch.maximum(self._newest, own[0])
            else:
                latest = torch.cat([self._newest[None], own]).cummax(0).values
                before, newest = latest[:-1].reshape(-1), latest[-1]
            earlier_slots = torch.where(real & (before >= oldest), before % capacity, capacity)
        # Without a read, the host can count only a mask of its own, and only if it is up to date.
        end: Any = written
        if not (is_masked or self.fill.waiting):
            end = self.fill.written + (count if mask is None else int(mask.sum()))
        offered = self.offered + count

        def commit() -> None:
            for column, each in enumerate(values):
                table.write(column, slots, each)
            if envs > 1:
                self._before[slots], self._after[slots] = before, torch.full_like(ids, NO_ROW)
                self._after[earlier_slots], self._newest = ids, newest
            self.written, self.oldest = written, oldest
            self.offered, self.is_masked = offered, is_masked
            self.fill.defer(partial(_count_on_host, self._links, self.fill.known, count), mask, end)

        uninterrupted(commit)


def _count_on_host(links: EnvLinks, known: Fill, count: int, mask: Any, end: Any) -> None:
    """Safe to repeat."""
    known.advance(int(end) - known.written)
    if links.count > 1:
        links.link((np.arange(count) if mask is None else np.flatnonzero(mask)) % links.count)
