"""The distribution of the ages in one batch, as a sampler states it."""

from dataclasses import dataclass

import numpy as np

from rbtorch._checks import whole_number
from rbtorch.theory._arrays import checked_probabilities


@dataclass(frozen=True, eq=False)
class Draws:
    """A group of draws from a range of ages, where age 0 is the newest transition.

    Args:
        start: The youngest age that can be drawn.
        stop: One more than the oldest.
        count: How many transitions are drawn.
        replacement: If true, the draws are independent. If false, every subset is equally likely.
        probabilities: With replacement, the probability of each age, `[stop - start]`. They are
            equal by default.
    """

    start: int
    stop: int
    count: int
    replacement: bool = True
    probabilities: np.ndarray | None = None

    def __post_init__(self) -> None:
        checked = vars(self)  # Frozen, so the checked values go in directly.
        checked["start"] = whole_number("start", self.start, minimum=0)
        checked["stop"] = whole_number("stop", self.stop, minimum=self.start + 1)
        checked["count"] = whole_number("count", self.count)
        width = self.stop - self.start
        if not self.replacement and self.count > width:
            raise ValueError(f"cannot draw {self.count} of {width} ages without replacement")
        if self.probabilities is None:
            return
        if not self.replacement:
            raise ValueError("probabilities need replacement=True")
        if np.shape(self.probabilities) != (width,):
            raise ValueError(
                f"probabilities must hold one value for each of the {width} ages, "
                f"not shape {np.shape(self.probabilities)}"
            )
        checked["probabilities"] = checked_probabilities("probabilities", self.probabilities)

    def shares(self) -> np.ndarray:
        """The probability that one draw has each age, `[stop - start]`."""
        if self.probabilities is not None:
            return self.probabilities
        return np.full(self.stop - self.start, 1 / (self.stop - self.start))


class AgeDistribution:
    """The distribution of the ages in one batch, as independent groups of draws.

    The groups determine how often two ages are drawn together, as well as the probability of each
    age, so they give the exact variance of a batch mean.

    Args:
        *groups: One or more `Draws`.

    Examples:
        >>> from rbtorch.theory import AgeDistribution, Draws
        >>> newest_and_three_others = AgeDistribution(Draws(0, 1, 1), Draws(1, 4, 3))
        >>> newest_and_three_others.mean_age
        1.5
    """

    def __init__(self, *groups: Draws) -> None:
        if not groups:
            raise ValueError("an AgeDistribution needs at least one group of Draws")
        for group in groups:
            if not isinstance(group, Draws):
                raise TypeError(f"each group must be a Draws, not {type(group).__name__}")
        self.groups = groups
        self.size = max(group.stop for group in groups)
        self.batch_size = sum(group.count for group in groups)

    def shares(self) -> np.ndarray:
        """`p(a)`: the expected share of a batch at each age."""
        shares = np.zeros(self.size)
        for group in self.groups:
            shares[group.start : group.stop] += group.shares() * (group.count / self.batch_size)
        return shares

    @property
    def mean_age(self) -> float:
        """The expected age of a sampled transition."""
        return float(self.shares() @ np.arange(self.size))


def resolve_ages(
    capacity: int | None, batch_size: int | None, replacement: bool, ages: AgeDistribution | None
) -> AgeDistribution:
    """The distribution that a caller means: `ages`, or uniform sampling from a full buffer."""
    if ages is not None:
        if not isinstance(ages, AgeDistribution):
            raise TypeError(f"ages must be an AgeDistribution, not {type(ages).__name__}")
        if capacity is not None or batch_size is not None or replacement:
            raise ValueError("give either ages, or capacity, batch_size and replacement, not both")
        return ages
    if capacity is None or batch_size is None:
        raise ValueError(
            "give capacity and batch_size, or ages (a sampler whose age_distribution is None "
            "has no closed form)"
        )
    capacity = whole_number("capacity", capacity)
    batch_size = whole_number("batch_size", batch_size)
    if batch_size > capacity and not replacement:
        raise ValueError(f"batch_size {batch_size} exceeds capacity {capacity} without replacement")
    return AgeDistribution(Draws(0, capacity, batch_size, replacement))
