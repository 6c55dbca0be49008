"""What a buffer needs from a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rbtorch._jit import kernel
from rbtorch.theory import AgeDistribution


@dataclass(slots=True)
class Fill:
    """How full a buffer is. Its transitions have the ids `written - size` to `written - 1`.

    Args:
        size: How many transitions the buffer holds.
        written: How many transitions have ever been added.
        capacity: How many it can hold.
    """

    size: int
    written: int
    capacity: int

    @property
    def oldest(self) -> int:
        """The id of the oldest transition."""
        return self.written - self.size

    def advance(self, rows: int) -> None:
        """Count transitions that were added. Only the buffer calls this.

        Args:
            rows: How many.
        """
        # No call in between, so no interrupt can part the two counts.
        self.written += rows
        self.size = self.size + rows if self.size + rows < self.capacity else self.capacity


class Sampler(ABC):
    """Chooses which transitions make a batch. A subclass needs only `draw`.

    Examples:
        >>> import numpy as np
        >>> from rbtorch import TorchReplayBuffer, samplers
        >>> class Newest(samplers.Sampler):
        ...     def draw(self, fill, batch_size, rng):
        ...         return np.arange(min(batch_size, fill.size))
        >>> buffer = TorchReplayBuffer(100, sampler=Newest())
        >>> _ = buffer.extend(step=np.arange(10))
        >>> buffer.sample(3)["step"]
        tensor([9, 8, 7])
    """

    #: Whether a batch may hold a row more than once.
    replacement: bool = True
    #: False if the ages depend on what is stored, which rules out every closed form.
    ignores_data: bool = True
    #: False if a batch depends on earlier ones, which leaves only Theorem 1.
    independent_batches: bool = True
    #: True if `buffer.update_priorities` should hand priorities to `update`.
    takes_priorities: bool = False
    #: True if its draws are meant for a Huber loss, which SB3's prioritized classes then use.
    needs_huber_loss: bool = False
    #: True if `before_draw` calls its `td_error`, so that the agent must have one.
    needs_td_error: bool = False
    #: How many priorities came too late, for transitions that had been overwritten.
    skipped_updates: int = 0
    #: The exponent in importance weights of the form `probability ** -beta`, for the monitor.
    current_beta: float = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.takes_priorities:
            cls.ignores_data = False

    @property
    def can_draw_ahead(self) -> bool:
        """Whether batches may be chosen before the transitions in them exist."""
        return self.ignores_data and type(self).before_draw is Sampler.before_draw

    @abstractmethod
    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        """Choose the transitions of one batch.

        Args:
            fill: How full the buffer is.
            batch_size: How many transitions a batch should have.
            rng: The buffer's RNG. Use no other, so that runs can be repeated and resumed.

        Returns:
            Their ages `[batch]`: integers from 0, the newest transition, to `fill.size - 1`.
        """

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution | None:
        """The distribution of the ages that `draw` returns, which the monitor's predictions need.

        Args:
            size: How many transitions the buffer holds.
            batch_size: How many transitions a batch should have.

        Returns:
            The distribution, or None if it is not known.
        """
        return None

    def weights(self, fill: Fill, ages: np.ndarray) -> np.ndarray | None:
        """Importance weights for the transitions that were just drawn.

        Args:
            fill: How full the buffer is.
            ages: What `draw` returned, `[batch]`.

        Returns:
            The weights `[batch]`, or None if they are all 1.
        """
        return None

    def chances(self, fill: Fill, ages: np.ndarray, batch_size: int) -> np.ndarray | None:
        """How likely some transitions are to be drawn.

        Args:
            fill: How full the buffer is.
            ages: The ages of stored transitions, `[n]`, where 0 is the newest.
            batch_size: How many transitions a batch should have.

        Returns:
            Their probabilities `[n]`, up to a common factor, or None if they are not known.
        """
        law = self.age_distribution(fill.size, batch_size)
        return None if law is None else np.pad(law.shares(), (0, fill.size - law.size))[ages]

    def update(self, ids: np.ndarray, priorities: np.ndarray) -> None:
        """Receive new priorities. The buffer calls this if `takes_priorities` is true.

        Args:
            ids: `[n]` int64 ids of transitions that are still stored. The transition of age `a`
                has the id `fill.written - 1 - a`.
            priorities: `[n]` float64 values, which are finite and not negative.
        """
        raise NotImplementedError(
            f"{type(self).__name__} takes priorities, so it needs a method update(ids, priorities)"
        )

    def lacks_priorities(self) -> bool:
        """Whether it has drawn many batches and was never given a priority, which is a bug."""
        return False

    def before_draw(self, buffer: Any, td_error: Callable[[Any], Any]) -> None:
        """Called by a training loop before each batch that it draws.

        Args:
            buffer: The buffer that this sampler serves.
            td_error: Takes a batch and returns its `[batch]` TD errors, changing no parameter.
                Set `needs_td_error` if you call it.
        """
        return None

    def metrics(self) -> dict[str, float]:
        """Values for a training loop to log, each as `replay/NAME`."""
        return {}

    def get_state(self) -> dict[str, Any]:
        """Whatever `draw` remembers between calls, as numbers, arrays, lists and dicts."""
        return {}

    def set_state(self, state: dict[str, Any]) -> None:
        """Restore the sampler, when a saved buffer is loaded.

        Args:
            state: What `get_state` returned.
        """
        return None

    def forget_draws(self) -> None:
        """Called when the buffer is reseeded: drop any transitions that were chosen ahead."""
        return None

    def bind(self, fill: Fill) -> None:
        """Called when a buffer takes this sampler.

        Args:
            fill: How full the buffer is. The buffer keeps this object up to date.
        """
        return None

    def rebind(self, fill: Fill) -> None:
        """Called when the buffer is resized or cleared.

        Args:
            fill: Replaces the one given to `bind`. The transitions that remain are the newest.
        """
        state = self.get_state()
        self._unbind()
        self.bind(fill)
        self.set_state(state)

    def _unbind(self) -> None:
        return None

    def unbound(self) -> "Sampler":
        """A copy of this sampler that serves no buffer yet, for a copy of the buffer."""
        twin = copy(self)
        twin._unbind()
        return twin

    def draw_block(
        self, fill: Fill, steps: int, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Choose the batches for several rounds of adding one transition and then sampling.

        Args:
            fill: How full the buffer is before the first round.
            steps: The number of rounds.
            batch_size: How many transitions a batch should have.
            rng: The buffer's RNG. Use no other, so that runs can be repeated and resumed.

        Returns:
            The ages `[steps, batch_size]` that calls of `draw` would have returned.
        """
        fill = replace(fill)
        batches = []
        for _ in range(steps):
            fill.advance(1)
            batches.append(self.draw(fill, batch_size, rng))
        return np.array(batches)


class BuiltIn(Sampler):
    """A sampler whose arguments are checked whenever they are assigned, and then take effect."""

    #: For each argument, a function of its name and value that returns the value to keep.
    _checks: ClassVar[dict[str, Callable[[str, Any], Any]]] = {}
    #: What `draw` and `weights` never read.
    _fixed: ClassVar[tuple[str, ...]] = ("replacement",)

    def __post_init__(self) -> None:
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._checks:
            value = self._checks[name](name, value)
        elif name in self._fixed and value != getattr(self, name) and _is_ours(type(self)):
            raise AttributeError(f"{type(self).__name__} always has {name}={getattr(self, name)}")
        object.__setattr__(self, name, value)


class SlotSampler(BuiltIn):
    """A sampler that remembers something about each slot, and so serves one buffer."""

    _fill: Fill

    def bind(self, fill: Fill) -> None:
        if getattr(self, "_fill", fill) is not fill:
            name = type(self).__name__
            raise ValueError(f"this {name} sampler already serves a buffer: make one for each")
        self._fill = fill

    def _unbind(self) -> None:
        del self._fill

    @staticmethod
    def _ages_of(slots: np.ndarray, fill: Fill) -> np.ndarray:
        """The ages of rows in these slots; and so, too, the slots of rows of these ages."""
        ages = np.array(slots, np.int64, order="C")
        _count_back(ages.ravel(), (fill.written - 1) % fill.capacity, fill.capacity)
        return ages


def _is_ours(cls: type) -> bool:
    """A user's subclass may draw otherwise."""
    return cls.__module__.startswith("rbtorch.")


def still_stored(
    sampler: Sampler, fill: Fill, ids: np.ndarray, priorities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Check priorities, and leave out and count those of overwritten transitions."""
    refused, late = _screen(ids, priorities, fill.oldest, fill.written)
    if refused >= 0:
        row, priority = ids[refused], priorities[refused]
        if not 0 <= row < fill.written:
            raise ValueError(f"no row has id {row}: {fill.written} rows have been written")
        raise ValueError(
            f"the priority of row {row} is {priority}: it must be finite and not negative"
        )
    if not late:
        return ids, priorities
    sampler.skipped_updates += late
    stored = ids >= fill.oldest
    return ids[stored], priorities[stored]


@kernel(allocates=False)
def _screen(ids: np.ndarray, priorities: np.ndarray, oldest: int, written: int) -> tuple[int, int]:
    """The first bad entry or -1, and how many ids are older than `oldest`."""
    late = 0
    for entry in range(len(ids)):
        if not (0 <= ids[entry] < written and 0 <= priorities[entry] < np.inf):
            return entry, late
        late += ids[entry] < oldest
    return -1, late


@kernel(allocates=False)
def _count_back(places: np.ndarray, newest: int, capacity: int) -> None:
    for index in range(len(places)):
        back = newest - places[index]
        places[index] = back + capacity if back < 0 else back
