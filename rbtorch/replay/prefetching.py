"""Drawing batches in a background thread."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

import torch

from rbtorch._checks import whole_number
from rbtorch.replay.batch import Batch
from rbtorch.replay.buffer import TorchReplayBuffer
from rbtorch.replay.devices import Device, usable_device
from rbtorch.replay.locks import is_held_here
from rbtorch.replay.mixture import Mixture
from rbtorch.replay.reading.sequences import checked_burn_in

MOST_AHEAD = 10_000


class Prefetcher:
    """An endless iterator of batches. Its thread ends with `close`, a `with` block, or itself."""

    def __init__(
        self, draw: Callable[[], Batch], ahead: int, buffers: Sequence[TorchReplayBuffer]
    ) -> None:
        self._draw, self._sources, self._is_closed = draw, buffers, False
        self._thread, self._process = ThreadPoolExecutor(1, "rbtorch-prefetch"), os.getpid()
        self._coming = deque(self._thread.submit(draw) for _ in range(ahead))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        if self._is_closed:
            raise StopIteration
        if os.getpid() != self._process or (not self._coming[0].done() and self._blocks_thread()):
            return self._draw()  # The thread is another process's, or waits for the caller.
        self._coming.append(self._thread.submit(self._draw))
        return self._coming.popleft().result()

    def close(self) -> None:
        self._is_closed = True
        if os.getpid() == self._process:
            self._thread.shutdown(wait=not self._blocks_thread(), cancel_futures=True)
        self._coming.clear()

    def _blocks_thread(self) -> bool:
        return any(is_held_here(each.lock) for each in self._sources)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def prefetch(
    buffer: TorchReplayBuffer | Mixture,
    batch_size: int,
    *,
    ahead: int = 2,
    length: int | None = None,
    pad: bool = False,
    burn_in: int = 0,
    cross_episodes: bool = False,
    device: Device | None = None,
) -> Prefetcher:
    """Iterate over batches that a thread draws `ahead` of their use.

    An error in a draw is raised in place of its batch.

    Args:
        buffer: The buffer or mixture to draw from.
        batch_size: How many transitions or sequences a batch has.
        ahead: How many batches are drawn early.
        length: If given, draws sequences of this length, as `sample_sequences` does.
        pad: As for `sample_sequences`.
        burn_in: As for `sample_sequences`.
        cross_episodes: As for `sample_sequences`.
        device: Where to move each batch. Where there is a GPU, a batch in RAM is pinned first.

    Returns:
        An endless iterator of batches. Use it in a `with` block, or call its `close`.
    """
    batch_size = whole_number("batch_size", batch_size)
    ahead = whole_number("ahead", ahead, maximum=MOST_AHEAD)
    if (pad or burn_in or cross_episodes) and length is None:
        raise ValueError("pad, burn_in and cross_episodes are for sequences: give their length too")
    sample = partial(buffer.sample, batch_size)
    if length is not None:
        length = whole_number("length", length)
        # Only those in use, since a subclass's method may not take them.
        given = {"burn_in": checked_burn_in(burn_in, length), "cross_episodes": cross_episodes}
        options: dict[str, Any] = {name: value for name, value in given.items() if value}
        sample = partial(buffer.sample_sequences, batch_size, length, pad, **options)
    target = None if device is None else usable_device(device)
    is_for_gpu = torch.cuda.is_available() if target is None else target.type == "cuda"
    pins = is_for_gpu and buffer.device.type == "cpu"

    def draw() -> Batch:
        batch = sample().pin_memory() if pins else sample()
        return batch if target is None else batch.to(target, non_blocking=pins)

    return Prefetcher(draw, ahead, buffer.buffers if isinstance(buffer, Mixture) else [buffer])
