"""What `sample` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Batch(dict[str, Any]):
    """The fields of some rows, as tensors nested the way they were added.

    Most loops never look at the attributes, so each becomes a tensor on first use.
    """

    _ids: np.ndarray
    _newest_id: int
    _device: torch.device
    _weights: np.ndarray | None = None
    _steps: np.ndarray | None = None

    @cached_property
    def ids(self) -> Tensor:
        """Each row's place among all rows ever written."""
        return self._tensor(self._ids.copy())

    @cached_property
    def ages(self) -> Tensor:
        """How many rows had been written after each one when the batch was drawn."""
        return self._tensor(self._newest_id - self._ids)

    @cached_property
    def weights(self) -> Tensor:
        """Importance weights: ones, unless the sampler gives its own."""
        if self._weights is None:
            return self._ones(np.float32)
        return self._tensor(self._weights.astype(np.float32))

    @cached_property
    def steps(self) -> Tensor:
        """How many steps each row's n-step window spans."""
        if self._steps is None:
            return self._ones(np.int64)
        return self._tensor(self._steps)

    def _ones(self, dtype: type) -> Tensor:
        if hasattr(self, "_ids"):
            return self._tensor(np.ones(len(self._ids), dtype))
        # Built by hand, to give an agent rows that came from no buffer.
        reward = self["reward"]
        return torch.from_numpy(np.ones(len(reward), dtype)).to(reward.device)

    def _tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor if self._device.type == "cpu" else tensor.to(self._device)
