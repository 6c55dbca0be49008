"""Prioritized experience replay (Schaul et al., 2015)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from rbtorch._checks import number_in, or_none, whole_number
from rbtorch._jit import kernel
from rbtorch.samplers.base import Fill, SlotSampler, still_stored
from rbtorch.samplers.sum_tree import SumTree

SMALLEST_PRIORITY = 1e-12
# Leaves room to add up any number of rows without overflow.
LARGEST_PRIORITY = 1e280


@dataclass(eq=False)
class Prioritized(SlotSampler):
    """Independent draws with `P` proportional to `priority ** alpha`.

    A new transition gets the largest priority so far, which starts at 1. The importance weights
    are `(N * P) ** -beta`, divided by the largest in the batch, for `N` stored transitions.

    Args:
        alpha: How much priorities count, from 0 (uniform) to 1 (in proportion).
        beta: How much the importance weights correct for them at first, from 0 to 1.
        anneal_batches: After how many batches `beta` reaches 1. None holds it.
    """

    alpha: float = 0.6
    beta: float = 0.4
    anneal_batches: int | None = 100_000

    takes_priorities = True
    _checks: ClassVar = {
        "alpha": partial(number_in, low=0, high=1),
        "beta": partial(number_in, low=0, high=1),
        "anneal_batches": or_none(whole_number),
    }

    def __post_init__(self) -> None:
        #: The exponent of the masses in the tree. They follow `alpha` at their next use.
        self._tree_alpha = self.alpha
        self._batches = 0
        self._largest_mass = 1.0
        self._admitted = 0
        self._was_updated = False

    @property
    def current_beta(self) -> float:  # type: ignore[override]
        if self.anneal_batches is None:
            return self.beta
        return self.beta + (1 - self.beta) * min(self._batches / self.anneal_batches, 1)

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        self._admit_new_rows()
        return self._ages_of(self._tree.find(rng.random(batch_size)), fill)

    def weights(self, fill: Fill, ages: np.ndarray) -> np.ndarray:
        masses = self.chances(fill, ages, len(ages))
        weights = (masses.item(masses.argmin()) / masses) ** self.current_beta
        self._batches += 1
        return weights

    def chances(self, fill: Fill, ages: np.ndarray, batch_size: int) -> np.ndarray:
        self._admit_new_rows()
        return self._tree.get(self._ages_of(ages, fill))

    def lacks_priorities(self) -> bool:
        return self._batches >= 100 and not self._was_updated

    def update(self, ids: np.ndarray, priorities: np.ndarray) -> None:
        ids, priorities = still_stored(self, self._fill, ids, priorities)
        self._admit_new_rows()
        self._was_updated = True
        if len(ids):
            slots, masses = _slots_and_bounded(ids, priorities, self._fill.capacity)
            masses **= self.alpha
            self._tree.set(slots, masses)
            if (largest := masses.item(masses.argmax())) > self._largest_mass:
                self._largest_mass = largest

    def _admit_new_rows(self) -> None:
        # Done here and not at each write, which keeps `add` as fast as with any other sampler.
        fill = self._fill
        if self._admitted < fill.written:
            slots = np.arange(max(self._admitted, fill.oldest), fill.written) % fill.capacity
            self._tree.set(slots, np.full(len(slots), self._largest_mass))
            self._admitted = fill.written
        if self._tree_alpha != self.alpha:
            slots = self._stored_slots()
            self._raise_to_alpha(slots, self._tree.get(slots), self._tree_alpha)

    def _raise_to_alpha(self, slots: np.ndarray, masses: np.ndarray, alpha: float) -> None:
        """Set masses that are priorities to the power of another `alpha`."""
        power = self.alpha / alpha if alpha else 1.0
        self._tree.set(slots, masses**power)
        self._largest_mass, self._tree_alpha = self._largest_mass**power, self.alpha

    def bind(self, fill: Fill) -> None:
        if not hasattr(self, "_fill"):
            self._tree = SumTree(fill.capacity)
        super().bind(fill)

    def _stored_slots(self) -> np.ndarray:
        return np.arange(self._fill.oldest, self._fill.written) % self._fill.capacity

    def get_state(self) -> dict[str, Any]:
        self._admit_new_rows()
        return {
            "alpha": self.alpha,
            "masses": self._tree.get(self._stored_slots()),
            "largest_mass": self._largest_mass,
            "batches": self._batches,
            "was_updated": self._was_updated,
            "skipped_updates": self.skipped_updates,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        slots = self._stored_slots()
        masses = np.asarray(state["masses"], np.float64)
        if masses.ndim != 1 or len(masses) < len(slots) or not np.isfinite(np.log(masses)).all():
            raise ValueError("the saved priorities do not fit the saved rows")
        self._admitted, self._largest_mass = self._fill.written, state["largest_mass"]
        self._raise_to_alpha(slots, masses[len(masses) - len(slots) :], state["alpha"])
        self._batches, self._was_updated = state["batches"], state.get("was_updated", True)
        self.skipped_updates = state["skipped_updates"]


@kernel()
def _slots_and_bounded(
    ids: np.ndarray, priorities: np.ndarray, capacity: int
) -> tuple[np.ndarray, np.ndarray]:
    return ids % capacity, np.minimum(np.maximum(priorities, SMALLEST_PRIORITY), LARGEST_PRIORITY)
