"""Normal noise on an accelerator, with the numbers that the CPU would get and few uploads."""

import copy

import numpy as np
import torch
from torch import Tensor

_MOST_AHEAD = 2**22


class NoiseAhead:
    """Uploads, with one draw, the numbers that the generator is about to give.

    It is only a cache. Each draw is still made on the host and compared, so a generator that has
    been restored, or used for something else, costs an upload and changes no result.
    """

    def __init__(self) -> None:
        self._host, self._sent, self._used = np.zeros(0, np.float32), torch.zeros(0), 0

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, ...], device: torch.device
    ) -> Tensor:
        noise = rng.standard_normal(shape, np.float32)
        if device.type == "cpu":
            return torch.from_numpy(noise)
        expected = self._host[self._used : self._used + noise.size]
        if self._sent.device.type != device.type or not np.array_equal(expected, noise.ravel()):
            count = min(4 * (self._used + noise.size), _MOST_AHEAD)
            ahead = copy.deepcopy(rng).standard_normal(count, np.float32)
            self._host, self._used = np.concatenate([noise.ravel(), ahead]), 0
            self._sent = torch.from_numpy(self._host).to(device)
        self._used += noise.size
        return self._sent[self._used - noise.size : self._used].view(shape).to(device)
