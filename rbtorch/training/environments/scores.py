"""The returns and lengths of a vector environment's games."""

from typing import Any

import numpy as np
import torch

from rbtorch._trees import as_array
from rbtorch.agents.parts.placement import sent_to

#: On an accelerator, the finished games are read after this many steps at the latest.
_STEPS_UNREAD = 256


class Scores:
    """Sums in arrays, or on a `device` in tensors, where a step reads nothing."""

    returns: Any
    _lengths: Any
    _is_real: Any

    def __init__(self, count: int, device: torch.device | None) -> None:
        self._device = device
        self._finished: list[tuple[int, float, int]] = []
        self._unread: list[torch.Tensor] = []
        self.set_state([np.zeros(count), np.zeros(count), np.ones(count, bool)])

    def add(self, rewards: Any, ended: Any, goes_on: Any, waits_to_reset: bool) -> None:
        """Count a step. With `waits_to_reset`, the one after an episode's end is not real."""
        real = self._is_real
        self.returns, self._lengths = self.returns + rewards * real, self._lengths + real
        ended = ended & real
        over = ended if goes_on is None else ended & ~goes_on
        if self._device is None:
            self._note(over, self.returns, self._lengths)
        else:
            self._unread.append(torch.stack([over, self.returns, self._lengths]))
        if len(self._unread) >= _STEPS_UNREAD:
            self._read()
        self.returns, self._lengths = self.returns * ~over, self._lengths * ~over
        self._is_real = ~ended if waits_to_reset else real

    def take(self) -> list[tuple[int, float, int]]:
        """The environment, return and length of each game that ended since the last call."""
        self._read()
        finished, self._finished = self._finished, []
        return finished

    def get_state(self) -> list[np.ndarray]:
        return [as_array(each) for each in (self.returns, self._lengths, self._is_real)]

    def set_state(self, state: list[Any]) -> None:
        placed: Any = state if self._device is None else [sent_to(self._device, a) for a in state]
        self.returns, self._lengths, self._is_real = placed

    def _read(self) -> None:
        for step in as_array(torch.stack(self._unread)) if self._unread else ():
            self._note(*step)
        self._unread = []

    def _note(self, over: np.ndarray, returns: np.ndarray, lengths: np.ndarray) -> None:
        rows = np.flatnonzero(over)
        columns = rows, returns[rows], lengths[rows].astype(int)
        self._finished += zip(*(each.tolist() for each in columns), strict=True)
