"""From the ids of rows to a batch."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._trees import as_array
from rbtorch.replay.batch import Batch, Tagger, drawn
from rbtorch.replay.devices import to_device
from rbtorch.replay.hindsight import Hindsight, Relabeller
from rbtorch.replay.reading.episodes import Episodes
from rbtorch.replay.reading.sequences import lay_out
from rbtorch.replay.reading.windows import NStep
from rbtorch.replay.storage.ring import Storage


class Reader:
    """Reads one storage as rows, n-step windows or sequences, with or without hindsight.

    Goals are relabelled only if a call is given the `rng` to draw them with.
    """

    def __init__(self, storage: Storage, windows: NStep | None, device: torch.device) -> None:
        self.storage, self._windows, self._device = storage, windows, device
        self._moves = not storage.place.is_host or device.type != "cpu"
        self._relabeller: Relabeller | None = None
        self.tagger = Tagger()

    @cached_property
    def episodes(self) -> Episodes:
        return Episodes(self.storage)

    def relabel_with(self, hindsight: Hindsight | None) -> None:
        self._relabeller = None if hindsight is None else Relabeller(hindsight, self.episodes)

    def rows(self, ids: np.ndarray, rng: np.random.Generator | None) -> Batch:
        if self._windows is not None:
            return self._window_rows(self._windows, ids, rng)
        tensors = self.storage.gather_rows(ids)
        if self._relabeller is not None and rng is not None:
            self._relabel_tensors(self._relabeller, tensors, ids, ids, None, rng)
        return self._batch(tensors, ids)

    def _window_rows(
        self, windows: NStep, ids: np.ndarray, rng: np.random.Generator | None
    ) -> Batch:
        rows, steps = self.episodes.walk(ids, windows.length, forward=True)
        changed = {}
        if self._relabeller is not None and rng is not None:
            changed = {leaf: self.storage.numbers(leaf, rows) for leaf in self._relabeller.changing}
            self._relabeller.relabel(changed, ids, rows, steps, rng)
        *tensors, discount = windows.gather(self.storage, rows, steps, changed)
        batch = self._batch(tensors, ids)
        batch["discount"] = to_device(discount, self._device) if self._moves else discount
        batch._steps = steps
        return batch

    def sequences(
        self, last: np.ndarray, length: int, pad: bool, burn_in: int, rng: np.random.Generator
    ) -> Batch:
        """The sequences that end at the rows `last`, with zeros where they have no step."""
        rows, steps = self.episodes.walk(last, length, forward=False)
        if self._relabeller is not None:
            # A new goal may end a run early, so it comes before the layout.
            tensors = self.storage.gather_rows(rows)
            self._relabel_tensors(self._relabeller, tensors, last, rows, steps, rng)
        mask = np.arange(length) < steps[:, None] if pad else None
        if burn_in:
            columns, mask = lay_out(steps, length, burn_in)
            places = np.arange(len(rows))[:, None], columns
            rows = rows[places]
            rows[:, -1] = last
        if self._relabeller is None:
            tensors = self.storage.gather_rows(rows)
        elif burn_in:
            tensors = [tensor[places] for tensor in tensors]
        if mask is not None and not mask.all():
            padding = np.nonzero(~mask)
            for tensor in tensors:
                if tensor.is_cpu and tensor.dtype != torch.bfloat16:
                    tensor.numpy()[padding] = 0
                else:
                    tensor[torch.as_tensor(~mask, device=tensor.device)] = 0
        batch = self._batch(tensors, rows)
        batch._mask = mask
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

    def _batch(self, tensors: list[Tensor], ids: np.ndarray) -> Batch:
        storage = self.storage
        if storage.fork_watch is not None:
            storage.fork_watch.check(storage.fill.oldest)
        if self._moves:
            tensors = [to_device(each, self._device) for each in tensors]
        return drawn(storage.schema.nest(tensors), ids, storage.fill.written - 1, self._device)
