"""Live signals of an agent. They move with its parameters, so no formula is held against them."""

import math
from typing import Any

import numpy as np
import torch
from scipy import fft

from rbtorch.diagnostics.estimators.intervals import curve, number

_KEPT_UPDATES = 4096
_BLOCK = 50
_MIN_UPDATES = 100


class LiveSignal:
    """The batch means of one signal over the latest updates."""

    def __init__(self) -> None:
        self._updates = 0
        self._means = np.zeros(0)
        self._waiting: list[Any] = []

    def observe(self, updates: list[Any]) -> None:
        """Take values that nobody will change. Reading them later does not make a GPU wait now."""
        self._waiting += updates
        if len(self._waiting) >= _BLOCK:
            self._flush()

    def observe_means(self, means: np.ndarray) -> None:
        self._flush()
        self._append(means)

    def _append(self, means: np.ndarray) -> None:
        self._updates += len(means)
        self._means = np.concatenate([self._means, means])[-_KEPT_UPDATES:]

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        try:
            blocks = [torch.stack(waiting)]
        except (RuntimeError, TypeError):  # The batches differ in size, or are not tensors.
            blocks = [torch.as_tensor(values)[None] for values in waiting]
        for block in blocks:
            self._append(block.detach().cpu().double().reshape(len(block), -1).mean(dim=1).numpy())

    def figures(self) -> dict[str, float | None]:
        """The mean, standard deviation and lag-1 autocorrelation of the batch means."""
        deviations = self._deviations()
        if deviations is None:
            return dict.fromkeys(("mean", "std", "autocorrelation"))
        squares = deviations @ deviations
        lag_one = deviations[1:] @ deviations[:-1] / squares if self._varies() else math.nan
        return {
            "mean": number(self._means.mean()),
            "std": number(math.sqrt(squares / len(deviations))),
            "autocorrelation": number(lag_one),
        }

    def to_dict(self) -> dict[str, Any]:
        deviations, points = self._deviations(), None
        if deviations is not None and self._varies():
            power = np.abs(fft.rfft(deviations, 2 * len(deviations))) ** 2
            covariance = fft.irfft(power)[: len(deviations) // 10]
            points = curve(np.arange(len(covariance)), covariance / covariance[0])
        return {"updates": self._updates, **self.figures(), "curve": points}

    def _deviations(self) -> np.ndarray | None:
        self._flush()
        if not len(self._means) or not (np.abs(self._means) < 1e100).all():
            return None
        return self._means - self._means.mean()

    def _varies(self) -> bool:
        return len(self._means) >= _MIN_UPDATES and bool(np.ptp(self._means) > 1e-100)

    def get_state(self) -> dict[str, Any]:
        self._flush()
        return {"updates": self._updates, "means": self._means}

    def set_state(self, state: dict[str, Any]) -> None:
        self._updates, self._means, self._waiting = state["updates"], state["means"], []
