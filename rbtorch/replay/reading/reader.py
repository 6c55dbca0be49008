"""From the ids of rows to a batch."""

from collections.abc import Collection
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._trees import as_array
from rbtorch.replay.batch import Batch, Tagger, drawn
from rbtorch.replay.devices import along, as_bits, to_device
from rbtorch.replay.hindsight import Hindsight, Relabeller
from rbtorch.replay.reading.episodes import Episodes, end_flags, observation_twins
from rbtorch.replay.reading.on_device import DeviceEpisodes
from rbtorch.replay.reading.sequences import lay_out
from rbtorch.replay.reading.windows import NStep
from rbtorch.replay.storage.ring import Storage


class Reader:
    """Reads one storage as rows, n-step windows or sequences, with or without hindsight.

    Goals are relabelled only if a call is given the `rng` to draw them with.
    """

    def __init__(self, storage: Storage) -> None:
        self.storage, self.tagger = storage, Tagger()
        self._relabeller: Relabeller | None = None

    def configure(
        self, n_step: int | None, gamma: float, device: torch.device, hindsight: Hindsight | None
    ) -> None:
        """Say how to read from here on. A refusal changes nothing."""
        storage, relabeller = self.storage, self._relabeller
        length = n_step and min(n_step, storage.fill.capacity)
        windows = NStep(storage.schema, length, gamma) if length else None
        if hindsight is not (relabeller and relabeller.hindsight):
            relabeller = Relabeller(hindsight, self.episodes) if hindsight else None
        self._windows, self._device, self._relabeller = windows, device, relabeller
        self._moves = not storage.place.is_host or device.type != "cpu"
        #: Whether ids and episodes stay on the storage's device. Goals are relabelled on the host.
        self.on_device = storage.device_links is not None and hindsight is None

    @cached_property
    def episodes(self) -> Episodes:
        return Episodes(self.storage)

    @cached_property
    def _device_episodes(self) -> DeviceEpisodes:
        return DeviceEpisodes(self.storage)

    @property
    def walker(self) -> Any:
        return self._device_episodes if self.on_device else self.episodes

    def revise(self, ids: np.ndarray, leaves: Collection[int]) -> None:
        """Some leaves of these rows were changed."""
        if self._relabeller is not None:
            self._relabeller.unexplained.forget(ids)
        schema = self.storage.schema
        for name in ("episodes", "_device_episodes"):
            if name in vars(self):
                marks = chain(end_flags(schema), *observation_twins(schema))
                if any(leaf in leaves for leaf in marks):
                    getattr(self, name).revise(ids)

    def rows(self, ids: Any, rng: np.random.Generator | None, raw: bool = False) -> Batch:
        if self._windows is not None and not raw:
            return self._window_rows(self._windows, ids, rng)
        tensors = self.storage.gather_rows(ids)
        if self._relabeller is not None and rng is not None:
            self._relabel_tensors(self._relabeller, tensors, ids, ids, None, rng)
        return self._batch(tensors, ids)

    def _window_rows(self, windows: NStep, ids: Any, rng: np.random.Generator | None) -> Batch:
        rows, steps = self.walker.walk(ids, windows.length, forward=True)
        changed = {}
        if self._relabeller is not None and rng is not None:
            changed = {leaf: self.storage.numbers(leaf, rows) for leaf in self._relabeller.changing}
            self._relabeller.relabel(changed, ids, rows, steps, rng)
        if self.on_device:
            *tensors, discount = windows.gather_on_device(self.storage, rows, steps)
        else:
            *tensors, discount = windows.gather(self.storage, ids, rows, steps, changed)
        batch = self._batch(tensors, ids)
        batch["discount"] = to_device(discount, self._device) if self._moves else discount
        batch._steps = steps
        return batch

    def sequences(
        self,
        last: Any,
        length: int,
        burn_in: int,
        pad: bool,
        cross: bool,
        rng: np.random.Generator | None,
    ) -> Batch:
        """The sequences that end at the rows `last`, with zeros where they have no step."""
        walker, mask, relabeller = self.walker, None, self._relabeller if rng else None
        rows, steps = walker.walk(last, length, False, cross)
        if relabeller is not None:
            # A new goal may end a run early, so it comes before the layout.
            tensors = self.storage.gather_rows(rows)
            self._relabel_tensors(relabeller, tensors, last, rows, steps, rng)
        if burn_in:
            columns, mask = lay_out(steps, walker.count_up(length), burn_in)
            places, last = (walker.count_up(len(rows))[:, None], columns), rows[:, -1]
            rows = rows[places]
            rows[:, -1] = last
        elif pad:
            mask = walker.count_up(length) < steps[:, None]
        if relabeller is None:
            tensors = self.storage.gather_rows(rows)
        elif burn_in:
            tensors = [as_bits(tensor)[places].view(tensor.dtype) for tensor in tensors]
        first = walker.are_first(rows)
        if mask is not None:
            first &= mask
            _zero_padding(tensors, mask)
        batch = self._batch(tensors, rows)
        batch._mask, batch._first = mask, first
        return batch

    def _relabel_tensors(self, relabeller: Relabeller, tensors: list[Tensor], *draw: Any) -> None:
        is_copy = self._moves or any(
            tensors[i].dtype == torch.bfloat16 for i in relabeller.changing
        )
        view = as_array if is_copy else Tensor.numpy
        values = {leaf: view(tensors[leaf]) for leaf in relabeller.changing}
        relabeller.relabel(values, *draw)
        for leaf in values if is_copy else ():
            tensors[leaf] = self.storage.schema.leaves[leaf].tensor(values[leaf])

    def _batch(self, tensors: list[Tensor], ids: Any) -> Batch:
        storage = self.storage
        if storage.fork_watch is not None:
            storage.fork_watch.check(storage.fill.oldest)
        if self._moves:
            tensors = [to_device(each, self._device) for each in tensors]
        counter: Any = storage.fill if type(ids) is np.ndarray else storage.device_links
        return drawn(storage.schema.nest(tensors), ids, counter.written - 1, self._device)


def _zero_padding(tensors: list[Tensor], mask: Any) -> None:
    if isinstance(mask, np.ndarray) and mask.all():
        return
    padding = np.nonzero(~mask) if isinstance(mask, np.ndarray) else None
    for tensor in tensors:
        if padding is not None and tensor.is_cpu and tensor.dtype != torch.bfloat16:
            tensor.numpy()[padding] = 0
        else:
            is_padding = ~torch.as_tensor(mask, device=tensor.device)
            as_bits(tensor).masked_fill_(along(is_padding, tensor), 0)
