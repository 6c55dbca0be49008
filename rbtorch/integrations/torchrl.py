"""rbtorch's samplers inside a TorchRL `ReplayBuffer`."""

import warnings
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch

try:
    from torchrl.data.replay_buffers import samplers as torchrl_samplers
    from torchrl.data.replay_buffers import writers
except ImportError as error:
    raise ImportError('this needs TorchRL: pip install ".[torchrl]"') from error

from rbtorch import samplers
from rbtorch._files import StrPath
from rbtorch._state import load_state, save_state

__all__ = ["Sampler"]

_FILE, _KIND = "sampler.safetensors", "TorchRL sampler"
_ARRAY = "numpy.ndarray"


class Sampler(torchrl_samplers.Sampler):
    """Lets an rbtorch sampler choose the items of a TorchRL `ReplayBuffer`.

    The storage must have one dimension and be written round-robin, which is TorchRL's default.

    Args:
        sampler: An rbtorch sampler that takes no priorities.
        seed: Used if the buffer has no `generator`. By default it is drawn from torch's global RNG.
    """

    #: How many writes TorchRL has announced, and the slot after the last.
    _heard: tuple[int, int]
    # An edit changes no row's age.
    mark_update = torchrl_samplers.Sampler.mark_update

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

    def add(self, index: Any) -> None:
        self.extend(index)

    def extend(self, index: Any) -> None:
        slots = torch.as_tensor([] if index is None else index).reshape(-1)
        if len(slots):
            self._heard = (self._heard[0] + len(slots), int(slots[-1]) + 1)

    def sample(self, storage: Any, batch_size: int) -> tuple[torch.Tensor, dict[str, Any]]:
        if storage.ndim != 1:
            raise ValueError(f"ages need a storage with ndim=1, not {storage.ndim}")
        if not len(storage):
            raise RuntimeError("the buffer is empty: add a row before sampling")
        size, capacity = len(storage), storage.max_size
        written = self._rows_written(storage)
        if capacity != self._fill.capacity or size < self._fill.size:
            self._start(samplers.Fill(size, written, capacity))
        self._fill.size, self._fill.written = size, written
        ages = np.asarray(self._sampler.draw(self._fill, batch_size, self._stream(storage)))
        if ages.dtype.kind not in "iu" or ages.min() < 0 or ages.max() >= size:
            raise ValueError(f"{self._sampler!r} must draw ages from 0 to {size - 1}, not {ages!r}")
        return torch.as_tensor((written - 1 - ages.astype(np.int64)) % capacity), {}

    def _rows_written(self, storage: Any) -> int:
        size = len(storage)
        try:
            count, cursor = self._ask_the_writer(storage)
        except AttributeError:  # Its counters are private, and this TorchRL has others.
            count, cursor = self._heard
        if size < storage.max_size or not count:
            return size
        # The count misses rows that the storage came with, so the cursor has the last word.
        count = max(count, size)
        return count + (cursor - count) % size

    def _ask_the_writer(self, storage: Any) -> tuple[int, int]:
        """A sampler hears of no write by another buffer, nor of one from before it was set."""
        buffers = [each for each in storage._attached_entities if hasattr(each, "writer")]
        own = next((each.writer for each in buffers if each.sampler is self), None)
        in_order = writers.RoundRobinWriter | writers.ImmutableDatasetWriter | None
        ageless = samplers.Uniform | samplers.Reshuffle
        if not isinstance(own, in_order) and not isinstance(self._sampler, ageless):
            warnings.warn(
                f"{self._sampler!r} needs ages, which a {type(own).__name__} does not keep: "
                "use a RoundRobinWriter",
                stacklevel=2,
            )
        # A buffer that only reads a shared storage has an idle writer.
        active = [
            each.writer
            for each in buffers
            if isinstance(each.writer, writers.RoundRobinWriter) and each.writer._write_count
        ]
        writer: Any = own if own in active else next(iter(active), None)
        return (int(writer._write_count), int(writer._cursor)) if writer else (0, 0)

    def _stream(self, storage: Any) -> np.random.Generator:
        # `set_sampler` does not pass the generator on, but the storage has it too.
        generator = getattr(self, "_rng", None) or getattr(storage, "_rng", None)
        if generator is None:
            return self._draws
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        return np.random.default_rng(int(seed))

    def _empty(self) -> None:
        self._heard = (0, 0)
        self._start(samplers.Fill(size=0, written=0, capacity=1))

    def _start(self, fill: samplers.Fill) -> None:
        self._fill = fill
        self._sampler = deepcopy(self._unused_sampler)
        self._sampler.bind(fill)

    def state_dict(self) -> dict[str, Any]:
        fill = self._fill
        return {
            "fill": [fill.size, fill.written, fill.capacity],
            "rng": self._draws.bit_generator.state,
            "sampler": _without_numpy(self._sampler.get_state()),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "fill" not in state_dict:
            raise ValueError("this state was saved by one of TorchRL's samplers, not by rbtorch's")
        self._start(samplers.Fill(*state_dict["fill"]))
        self._heard = (self._fill.written, self._fill.written)
        self._draws.bit_generator.state = state_dict["rng"]
        self._sampler.set_state(_with_numpy(state_dict["sampler"]))

    def dumps(self, path: StrPath) -> None:
        save_state(Path(path, _FILE), self.state_dict(), kind=_KIND)

    def loads(self, path: StrPath) -> None:
        self.load_state_dict(load_state(Path(path, _FILE), kind=_KIND))


def _without_numpy(state: Any) -> Any:
    """A copy that `torch.load` accepts, which refuses NumPy's types."""
    if isinstance(state, dict):
        return {key: _without_numpy(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_without_numpy, state))
    if isinstance(state, np.ndarray):
        return {_ARRAY: torch.from_numpy(state.copy())}
    return state.item() if isinstance(state, np.generic) else deepcopy(state)


def _with_numpy(state: Any) -> Any:
    if isinstance(state, dict):
        if _ARRAY in state:
            return state[_ARRAY].numpy(force=True).copy()
        return {key: _with_numpy(value) for key, value in state.items()}
    return type(state)(map(_with_numpy, state)) if type(state) in (list, tuple) else deepcopy(state)
