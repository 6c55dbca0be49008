"""Episodes and draws for rows on a device, in torch calls that never make the host wait."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._state import chunks
from rbtorch.replay.devices import as_bits, download, upload
from rbtorch.replay.reading.episodes import end_flags, observation_twins, warn_of_jumps
from rbtorch.replay.storage.ring import Storage
from rbtorch.samplers import Combined, Recency, Sampler, Stratified, Uniform

# How a row joins the next one. So the sum of all joins says which of the two kinds is commoner.
_ENDS, _FOLLOWS, _JUMPS = 0, -1, 1
# The warning about jumps needs a read, so only a buffer's first steps are looked at.
_STEPS_CHECKED = 16


class DeviceEpisodes:
    """What `Episodes` finds, by the same rules."""

    def __init__(self, storage: Storage) -> None:
        assert storage.device_links is not None
        self.storage, self._links = storage, storage.device_links
        self._flags, self._twins = end_flags(storage.schema), observation_twins(storage.schema)
        self._capacity, self._device = storage.fill.capacity, storage.place.device
        self._joins = torch.zeros(self._capacity + 1, dtype=torch.int8, device=self._device)
        self._balance = torch.zeros((), dtype=torch.int64, device=self._device)
        self._row_bytes = 64 + sum(2 * storage.schema.leaves[obs].nbytes for obs, _ in self._twins)
        self._seen, self._has_warned = 0, False

    def count_up(self, count: int) -> Tensor:
        return torch.arange(count, device=self._device)

    def walk(
        self, ids: Any, length: int, forward: bool, cross: bool = False
    ) -> tuple[Tensor, Tensor]:
        self.catch_up()
        chains = self._links.chains(upload([ids], self._device)[0], length, forward)
        earlier = chains[:, :-1] if forward else chains[:, 1:]
        goes_on = earlier >= self._links.oldest
        if not cross:
            goes_on &= self._is_inside(earlier)
        last = ((~goes_on).cumsum(1) == 0).sum(1, keepdim=True)
        columns = torch.minimum(self.count_up(length), last)
        return chains.gather(1, columns if forward else last - columns), last[:, 0] + 1

    def are_first(self, rows: Tensor) -> Tensor:
        before, oldest = self._links.neighbours(rows, forward=False), self._links.oldest
        return torch.where(
            before >= oldest, ~self._is_inside(before), oldest == self.storage.origin
        )

    def _is_inside(self, rows: Tensor) -> Tensor:
        joins = self._joins[rows % self._capacity]
        return (joins == _FOLLOWS) | ((joins == _JUMPS) & (self._balance > 1))

    def catch_up(self) -> None:
        links = self._links
        links.refresh()
        if self._seen == links.offered:
            return
        # Masked rows count here too, so some older rows are looked at again, to the same end.
        unseen = min(links.offered - self._seen, self._capacity)
        for piece in chunks(0, unseen, self._row_bytes):
            ids = links.written + (self.count_up(piece.stop - piece.start) + piece.start - unseen)
            self._set(ids, ids >= links.oldest, torch.zeros_like(ids, dtype=torch.int8))
            self._join(ids)
        if self._seen < _STEPS_CHECKED + self.storage.links.count and not self._has_warned:
            follow, jump = download([(self._joins == kind).sum() for kind in (_FOLLOWS, _JUMPS)])
            self._has_warned = warn_of_jumps(int(follow), int(jump))
        self._seen = links.offered

    def revise(self, ids: np.ndarray) -> None:
        self.catch_up()
        (rows,) = upload([ids], self._device)
        self._join(rows)
        self._join(self._links.neighbours(rows, forward=True))

    def _join(self, ids: Tensor) -> None:
        """Find how the row before each of these distinct rows joins it."""
        storage, links = self.storage, self._links
        earlier = links.neighbours(ids, forward=False)
        jumps = ends = torch.zeros_like(ids, dtype=torch.bool)
        for flag in self._flags:
            ends = ends | (storage.gather(flag, earlier).reshape(-1) != 0)
        for obs, next_obs in self._twins:
            pair = storage.gather(obs, ids), storage.gather(next_obs, earlier)
            coarser = min(
                (x.dtype for x in pair), key=lambda t: (not t.is_floating_point, t.itemsize)
            )
            seen, expected = (as_bits(each.to(coarser)) for each in pair)
            jumps = jumps | (seen != expected).reshape(len(ids), -1).any(1)
        joins = torch.where(ends, _ENDS, jumps.to(torch.int8) * (_JUMPS - _FOLLOWS) + _FOLLOWS)
        is_stored = (earlier >= links.oldest) & (ids >= links.oldest) & (ids < links.written)
        self._set(earlier, is_stored, joins)

    def _set(self, ids: Tensor, is_stored: Tensor, joins: Tensor) -> None:
        slots, joins = (
            torch.where(is_stored, ids % self._capacity, self._capacity),
            joins * is_stored,
        )
        balance = self._balance + (joins - self._joins[slots]).sum()
        self._joins[slots], self._balance = joins, balance


def ages_on_device(
    sampler: Sampler, size: Tensor, capacity: int, count: int, rng: np.random.Generator
) -> Tensor | None:
    """What `sampler.draw` gives for a `size` of `count` or more that only the device knows.

    None for other samplers than these. A subclass is one, since it may draw otherwise.
    """

    def uniforms(count: int) -> Tensor:
        return upload([rng.random(count)], size.device)[0]

    if type(sampler) is Uniform and sampler.replacement:
        return (uniforms(count) * size).long()
    if type(sampler) is Uniform:
        return _distinct_ages(uniforms(count), size)
    if type(sampler) is Combined:
        return torch.cat([size.new_zeros(1), 1 + _distinct_ages(uniforms(count - 1), size - 1)])
    if type(sampler) is Stratified:
        edges = torch.arange(count + 1, device=size.device) * size // count
        return edges[:-1] + (uniforms(count) * edges.diff()).long()
    if type(sampler) is Recency:
        log_decay = -math.log(2) / sampler.half_life_in(capacity)
        ages = torch.log1p(uniforms(count) * torch.expm1(log_decay * size.double())) / log_decay
        return torch.minimum(ages.long(), size - 1)
    return None


def _distinct_ages(uniforms: Tensor, size: Tensor) -> Tensor:
    """The steps of `distinct_ages`' shuffle, all at once.

    Step `i` takes what stands at `places[i]`, and leaves there what stood at `i`.
    """
    count = len(uniforms)
    steps = torch.arange(count, device=uniforms.device)
    places = steps + (uniforms * (size - steps)).long()
    ordered, order = places.sort(stable=True)
    # The latest earlier step that chose the same place, or else the step itself.
    earlier = torch.empty_like(steps)
    earlier[order] = torch.where((ordered == ordered.roll(1)) & (steps > 0), order.roll(1), order)
    # What stands at `i` before step `i` was left by the latest earlier step that chose `i`.
    at = (torch.searchsorted(ordered, steps, right=True) - 1).clamp(min=0)
    origin = torch.where(ordered[at] == steps, order[at], steps)
    origin = torch.where(places == steps, earlier, origin)
    for _ in range(count.bit_length()):
        origin = origin[origin]
    return torch.where(earlier == steps, places, origin[earlier])
