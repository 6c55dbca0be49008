"""From the ids of rows to a batch."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rbtorch.replay.batch import Batch, drawn
from rbtorch.replay.devices import to_device
from rbtorch.replay.episodes import Episodes
from rbtorch.replay.hindsight import Hindsight, Relabeller
from rbtorch.replay.storage import Storage
from rbtorch.replay.windows import NStep


class Reader:
    """Reads one storage as rows, n-step windows or sequences, with or without hindsight.

    Goals are relabelled only if a call is given the `rng` to draw them with.
    """

    def __init__(self, storage: Storage, windows: NStep | None, device: torch.device) -> None:
        self.storage, self._windows, self._device = storage, windows, device
        self._moves = not storage.place.is_host or device.type != "cpu"
        self._relabeller: Relabeller | None = None

    @cached_property
    def episodes(self) -> Episodes:
        return Episodes(self.storage)

    def relabel_with(self, hindsight: Hindsight | None) -> None:
        self._relabeller = None if hindsight is None else Relabeller(hindsight, self.episodes)

    def rows(self, ids: np.ndarray, rng: np.random.Generator | None) -> Batch:
        storage, windows = self.storage, self._windows
        if windows is not None:
            rows, steps = self.episodes.walk(ids, windows.length, forward=True)
            changed = self._relabelled(ids, rows, steps, rng)
            *tensors, discount = self._moved(windows.gather(storage, rows, steps, changed))
            batch = self._batch(tensors, ids)
            batch["discount"], batch._steps = discount, steps
            return batch
        tensors = storage.gather_rows(ids)
        if self._relabeller is not None:
            changed = self._relabelled(ids, ids[:, None], np.ones(len(ids), np.int64), rng)
            for leaf, values in changed.items():
                tensors[leaf] = storage.schema.leaves[leaf].tensor(values[:, 0])
        return self._batch(self._moved(tensors) if self._moves else tensors, ids)

    def sequences(
        self, last: np.ndarray, length: int, pad: bool, rng: np.random.Generator
    ) -> Batch:
        """The sequences that end at the rows `last`. Short ones are followed by zeros."""
        rows, steps = self.episodes.walk(last, length, forward=False)
        tensors = self.storage.gather_rows(rows)
        for leaf, values in self._relabelled(last, rows, steps, rng).items():
            tensors[leaf] = self.storage.schema.leaves[leaf].tensor(values)
        mask = np.arange(length) < steps[:, None] if pad else None
        if mask is not None and not mask.all():
            padding = np.nonzero(~mask)
            for tensor in tensors:
                if tensor.is_cpu and tensor.dtype != torch.bfloat16:
                    tensor.numpy()[padding] = 0
                else:
                    tensor[torch.as_tensor(~mask, device=tensor.device)] = 0
        batch = self._batch(self._moved(tensors), rows)
        batch._mask = mask
        return batch

    def _relabelled(
        self,
        anchors: np.ndarray,
        rows: np.ndarray,
        steps: np.ndarray,
        rng: np.random.Generator | None,
    ) -> dict[int, np.ndarray]:
        if self._relabeller is None or rng is None:
            return {}
        return self._relabeller.relabel(anchors, rows, steps, rng)

    def _moved(self, tensors: list[Tensor]) -> list[Tensor]:
        return [to_device(each, self._device) for each in tensors] if self._moves else tensors

    def _batch(self, tensors: list[Tensor], ids: np.ndarray) -> Batch:
        storage = self.storage
        if storage.fork_watch is not None:
            storage.fork_watch.check(storage.fill.oldest)
        return drawn(storage.schema.nest(tensors), ids, storage.fill.written - 1, self._device)
