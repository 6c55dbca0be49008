"""Uniform sampling, the scheme that the paper analyses."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbtorch._checks import flag
from rbtorch._jit import kernel
from rbtorch.samplers.base import BuiltIn, Fill
from rbtorch.theory import AgeDistribution, Draws


@dataclass(eq=False)
class Uniform(BuiltIn):
    """Uniform sampling, which is the default. Its cost does not depend on the buffer's size.

    Args:
        replacement: If true, each transition is an independent draw, as in SB3. If false, no
            transition appears twice in a batch, and a buffer that holds fewer than `batch_size`
            gives all that it has.
    """

    replacement: bool = False

    _checks: ClassVar = {"replacement": flag}

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        size = fill.size
        if self.replacement:
            return _independent_ages(rng.random(batch_size), size)
        return distinct_ages(rng.random(batch_size if batch_size < size else size), size)

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        count = batch_size if self.replacement else min(batch_size, size)
        return AgeDistribution(Draws(0, size, count, replacement=self.replacement))

    def chances(self, fill: Fill, ages: np.ndarray, batch_size: int) -> np.ndarray | None:
        is_ours = type(self).age_distribution is Uniform.age_distribution
        return np.ones(len(ages)) if is_ours else super().chances(fill, ages, batch_size)

    def draw_block(
        self, fill: Fill, steps: int, batch_size: int, rng: np.random.Generator
    ) -> np.ndarray:
        if type(self).draw is not Uniform.draw:
            return super().draw_block(fill, steps, batch_size, rng)
        uniforms = rng.random((steps, batch_size))
        return _block_of_ages(uniforms, fill.size, fill.capacity, self.replacement)


@kernel()
def distinct_ages(uniforms: np.ndarray, size: int) -> np.ndarray:
    """One distinct age below `size` for each uniform number, in random order.

    These are the first steps of a Fisher-Yates shuffle, with the few moved entries in a hash
    table in place of an array of `size`.
    """
    count = len(uniforms)
    buckets = 4
    while buckets < 4 * count:
        buckets *= 2
    table = np.full(2 * buckets, -1, np.int64)
    positions, moved = table[:buckets], table[buckets:]
    ages = np.arange(count)
    for step in range(count):
        position = step + int(uniforms[step] * (size - step))
        if position < count:
            ages[step], ages[position] = ages[position], ages[step]
            continue
        bucket = position & (buckets - 1)
        while positions[bucket] != position and positions[bucket] != -1:
            bucket = (bucket + 1) & (buckets - 1)
        chosen = moved[bucket] if positions[bucket] == position else position
        positions[bucket], moved[bucket] = position, ages[step]
        ages[step] = chosen
    return ages


@kernel()
def distinct_ids(uniforms: np.ndarray, size: int, written: int) -> np.ndarray:
    """The ids of the rows whose ages `distinct_ages` gives."""
    ids = distinct_ages(uniforms, size)
    for row in range(len(ids)):
        ids[row] = written - 1 - ids[row]
    return ids


@kernel()
def _independent_ages(uniforms: np.ndarray, size: int) -> np.ndarray:
    return (uniforms * size).astype(np.int64)


@kernel()
def _block_of_ages(uniforms: np.ndarray, size: int, capacity: int, replacement: bool) -> np.ndarray:
    ages = np.empty(uniforms.shape, np.int64)
    for step in range(len(uniforms)):
        size = min(size + 1, capacity)
        if replacement:
            ages[step] = _independent_ages(uniforms[step], size)
        else:
            ages[step] = distinct_ages(uniforms[step], size)
    return ages
