"""Drawing batches in a background thread."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Self

import torch

from rbtorch._checks import whole_number
from rbtorch.replay.batch import Batch
from rbtorch.replay.buffer import TorchReplayBuffer
from rbtorch.replay.devices import Device, usable_device
from rbtorch.replay.mixture import Mixture
from rbtorch.replay.reading.sequences import checked_burn_in


class Prefetcher:
    """An endless iterator of batches. Its thread ends with `close`, a `with` block, or itself."""

    def __init__(self, draw: Callable[[], Batch], ahead: int) -> None:
        self._draw, self._is_closed = draw, False
        self._thread = ThreadPoolExecutor(1, "rbtorch-prefetch")
        self._coming = deque(self._thread.submit(draw) for _ in range(ahead))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        if self._is_closed:
            raise StopIteration
        self._coming.append(self._thread.submit(self._draw))
        return self._coming.popleft().result()

    def close(self) -> None:
        self._is_closed = True
        self._thread.shutdown(cancel_futures=True)
        self._coming.clear()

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
    device: Device | None = None,
) -> Prefetcher:
    """Iterate over batches that a thread draws `ahead` of their use.

    An error in a draw is raised in place of its batch.

    Args:
        length, pad, burn_in: With a `length`, draws sequences, as `sample_sequences` does.
        device: Where to move each batch. Where there is a GPU, a batch in RAM is pinned first.
    """
    batch_size, ahead = whole_number("batch_size", batch_size), whole_number("ahead", ahead)
    if (pad or burn_in) and length is None:
        raise ValueError("pad and burn_in are for sequences: give their length too")
    sample = partial(buffer.sample, batch_size)
    if length is not None:
        length = whole_number("length", length)
        options = {"burn_in": checked_burn_in(burn_in, length)} if burn_in else {}
        sample = partial(buffer.sample_sequences, batch_size, length, pad, **options)
    target = None if device is None else usable_device(device)
    is_for_gpu = torch.cuda.is_available() if target is None else target.type == "cuda"
    pins = is_for_gpu and buffer.device.type == "cpu"

    def draw() -> Batch:
        batch = sample().pin_memory() if pins else sample()
        return batch if target is None else batch.to(target, non_blocking=pins)

    return Prefetcher(draw, ahead)
