"""Loss-adjusted prioritized replay (Fujimoto et al., 2020)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbtorch.samplers.base import Fill
from rbtorch.samplers.prioritized import Prioritized


@dataclass(eq=False)
class LAP(Prioritized):
    """Independent draws with a probability proportional to `max(priority, 1) ** alpha`.

    It has no importance weights, and is meant for a Huber loss with a threshold of 1. A new
    transition gets the largest priority so far.

    Args:
        alpha: From 0, which is uniform, to 1.
    """

    alpha: float = 0.4
    beta: ClassVar[float] = 0.0  # type: ignore[misc]
    anneal_batches: ClassVar[int] = 1  # type: ignore[misc]

    current_beta = 0.0
    needs_huber_loss = True
    _checks: ClassVar = {"alpha": Prioritized._checks["alpha"]}
    _fixed = ("replacement", "beta", "anneal_batches")

    def weights(self, fill: Fill, ages: np.ndarray) -> None:  # type: ignore[override]
        return None

    def update(self, ids: np.ndarray, priorities: np.ndarray) -> None:
        super().update(ids, np.maximum(priorities, 1.0))
