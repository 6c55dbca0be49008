"""rbtorch's samplers inside a TorchRL `ReplayBuffer`."""

from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch

try:
    from torchrl.data.replay_buffers import samplers as torchrl_samplers
except ImportError as error:
    raise ImportError('this needs TorchRL: pip install ".[torchrl]"') from error

from rbtorch import samplers
from rbtorch._files import StrPath
from rbtorch._state import load_state, save_state

__all__ = ["Sampler"]

_FILE, _KIND = "sampler.safetensors", "TorchRL sampler"


class Sampler(torchrl_samplers.Sampler):
    """Lets a sampler that ignores the data choose the rows of a TorchRL `ReplayBuffer`.

    The storage must have one dimension and be written round-robin, which is TorchRL's default.
    With no `seed`, one is drawn from torch's global stream.
    """

    _last_slots: list[int]

    def __init__(self, sampler: samplers.Sampler, *, seed: int | None = None) -> None:
        if not isinstance(sampler, samplers.Sampler):
            raise TypeError(
                f"sampler must be an rbtorch sampler such as Uniform(), not {sampler!r}"
            )
        if not sampler.ignores_data:
            raise ValueError(f"{sampler!r} needs priorities: use TorchRL's own PrioritizedSampler")
        self._unused_sampler = sampler
        self._draws = np.random.default_rng(int(torch.randint(2**31, ())) if seed is None else seed)
        self._empty()

    def __repr__(self) -> str:
        return f"Sampler({self._sampler!r})"

    def sample(self, storage: Any, batch_size: int) -> tuple[torch.Tensor, dict[str, Any]]:
        if storage.ndim != 1:
            raise ValueError(f"ages need a storage with ndim=1, not {storage.ndim}")
        if not len(storage):
            raise RuntimeError("the buffer is empty: add a row before sampling")
        fill = self._fill
        fill.size, fill.capacity = len(storage), storage.max_size
        # The count is low if the storage had rows before this sampler came.
        fill.written = max(fill.written, fill.size)
        if self._last_slots:
            fill.written += (self._last_slots[-1] + 1 - fill.written) % fill.capacity
        ages = np.asarray(self._sampler.draw(fill, batch_size, self._draws))
        return torch.as_tensor((fill.written - 1 - ages) % fill.capacity), {}

    def add(self, index: Any) -> None:
        self._note_write(index)

    def extend(self, index: Any) -> None:
        self._note_write(index)

    def mark_update(self, index: Any, *, storage: Any = None) -> None:
        # A buffer that shares its storage hears of the others' writes only here.
        slots = torch.as_tensor(index).ravel().tolist()
        if slots and storage is not None:
            expected = (self._last_slots[-1] + 1) % storage.max_size if self._last_slots else 0
            if slots[0] == expected:
                self._note_write(index)

    def _note_write(self, index: Any) -> None:
        slots = torch.as_tensor(index).ravel().tolist()
        # TorchRL announces each write twice.
        if slots and slots != self._last_slots:
            self._fill.written += len(slots)
            self._last_slots = slots

    def _empty(self) -> None:
        self._fill = samplers.Fill(size=0, written=0, capacity=1)
        self._last_slots = []
        self._sampler = deepcopy(self._unused_sampler)
        self._sampler.bind(self._fill)

    def state_dict(self) -> dict[str, Any]:
        fill = self._fill
        return {
            "fill": [fill.size, fill.written, fill.capacity],
            "last_slots": self._last_slots[-1:],
            "rng": self._draws.bit_generator.state,
            "sampler": deepcopy(self._sampler.get_state()),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._fill.size, self._fill.written, self._fill.capacity = state_dict["fill"]
        self._last_slots = state_dict["last_slots"]
        self._draws.bit_generator.state = state_dict["rng"]
        self._sampler.set_state(state_dict["sampler"])

    def dumps(self, path: StrPath) -> None:
        save_state(Path(path, _FILE), self.state_dict(), kind=_KIND)

    def loads(self, path: StrPath) -> None:
        self.load_state_dict(load_state(Path(path, _FILE), kind=_KIND))
