"""Prioritized experience replay (Schaul et al., 2015)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbtorch._checks import number_in, whole_number
from rbtorch._jit import kernel
from rbtorch.samplers.base import Fill, SlotSampler, still_stored
from rbtorch.samplers.sum_tree import SumTree

SMALLEST_PRIORITY = 1e-12
# Leaves room to add up any number of rows without overflow.
LARGEST_PRIORITY = 1e280


@dataclass(eq=False)
class Prioritized(SlotSampler):
    """Independent draws with `P` proportional to `priority ** alpha`.

    A new row gets the largest priority so far, which starts at 1. A batch's weights are
    `(N * P) ** -beta` over the largest of them in that batch, and `beta` rises linearly to 1
    over `anneal_batches` batches.
    """

    alpha: float = 0.6
    beta: float = 0.4
    anneal_batches: int = 100_000

    takes_priorities = True

    def __post_init__(self) -> None:
        self.alpha = number_in("alpha", self.alpha, 0, 1)
        self.beta = number_in("beta", self.beta, 0, 1)
        self.anneal_batches = whole_number("anneal_batches", self.anneal_batches)
        self._batches = 0
        self._largest_mass = 1.0
        self._admitted = 0

    @property
    def current_beta(self) -> float:  # type: ignore[override]
        return self.beta + (1 - self.beta) * min(self._batches / self.anneal_batches, 1)

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        self._admit_new_rows()
        return self._ages_of(self._tree.find(rng.random(batch_size)), fill)

    def weights(self, fill: Fill, ages: np.ndarray) -> np.ndarray:
        masses = self.chances(fill, ages, len(ages))
        weights = (masses[masses.argmin()] / masses) ** self.current_beta
        self._batches += 1
        return weights

    def chances(self, fill: Fill, ages: np.ndarray, batch_size: int) -> np.ndarray:
        return self._tree.get(self._ages_of(ages, fill))

    def update(self, ids: np.ndarray, priorities: np.ndarray) -> None:
        ids, priorities = still_stored(self, self._fill, ids, priorities)
        self._admit_new_rows()
        if len(ids):
            slots, masses = _slots_and_bounded(ids, priorities, self._fill.capacity)
            masses **= self.alpha
            self._tree.set(slots, masses)
            self._largest_mass = max(self._largest_mass, float(masses[masses.argmax()]))

    def _admit_new_rows(self) -> None:
        # Done here and not at each write, which keeps `add` as fast as with any other sampler.
        fill = self._fill
        if self._admitted < fill.written:
            slots = np.arange(max(self._admitted, fill.oldest), fill.written) % fill.capacity
            self._tree.set(slots, np.full(len(slots), self._largest_mass))
            self._admitted = fill.written

    def bind(self, fill: Fill) -> None:
        super().bind(fill)
        self._tree = SumTree(fill.capacity)

    def _stored_slots(self) -> np.ndarray:
        return np.arange(self._fill.oldest, self._fill.written) % self._fill.capacity

    def get_state(self) -> dict[str, Any]:
        self._admit_new_rows()
        return {
            "alpha": self.alpha,
            "masses": self._tree.get(self._stored_slots()),
            "largest_mass": self._largest_mass,
            "batches": self._batches,
            "skipped_updates": self.skipped_updates,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        slots = self._stored_slots()
        masses = np.asarray(state["masses"], np.float64)
        if masses.ndim != 1 or len(masses) < len(slots) or not np.isfinite(np.log(masses)).all():
            raise ValueError("the saved priorities do not fit the saved rows")
        # A mass is priority ** alpha, and the buffer may be loaded with another alpha.
        power = self.alpha / state["alpha"] if state["alpha"] else 1.0
        self._tree.set(slots, masses[len(masses) - len(slots) :] ** power)
        self._admitted = self._fill.written
        self._largest_mass = state["largest_mass"] ** power
        self._batches = state["batches"]
        self.skipped_updates = state["skipped_updates"]


@kernel()
def _slots_and_bounded(
    ids: np.ndarray, priorities: np.ndarray, capacity: int
) -> tuple[np.ndarray, np.ndarray]:
    return ids % capacity, np.minimum(np.maximum(priorities, SMALLEST_PRIORITY), LARGEST_PRIORITY)
