"""Checks of how batches are drawn."""

from itertools import pairwise

import numpy as np

from rbtorch.diagnostics.checks.findings import CannotTell, Seen
from rbtorch.diagnostics.checks.transitions import Transitions

_FEWEST_BATCHES, _COMPARED = 8, 256


def repeated_batches(data: Transitions) -> Seen:
    if data.batches is None:
        raise CannotTell("only a monitor sees the batches")
    if len(data.batches) < _FEWEST_BATCHES:
        raise CannotTell("too few batches were drawn")
    if np.mean([_repeats(*pair) for pair in pairwise(data.batches)]) < 0.75:
        return None
    return np.sort(data.batches[-1][0]), (
        "Successive batches are drawn from the same places in the buffer, so most of it is seldom "
        "replayed. The sampler's random generator seems to be seeded again before each batch. "
        "Seed it once, when the buffer is made."
    )


def _repeats(first: tuple[np.ndarray, int, int], second: tuple[np.ndarray, int, int]) -> bool:
    (ids, written, size), (later_ids, later_written, later_size) = first, second
    if len(ids) != len(later_ids):
        return False
    ids, later_ids = ids[:_COMPARED], later_ids[:_COMPARED]
    if len(np.unique(ids)) < max(len(ids) / 2, 4):
        return False
    ages, later_ages, gaps = written - ids, later_written - later_ids, np.diff(ids)
    # A sampler may mean to take the newest transitions, or evenly spaced ones, in order.
    if ages.std() < 16 or np.ptp(gaps) < 32:
        return False
    is_same = (ids == later_ids) | (ages == later_ages)
    return bool((is_same | (np.abs(ages * later_size / size - later_ages) <= 2)).mean() >= 0.6)


def priorities_not_updated(data: Transitions) -> Seen:
    buffer = data.stored.buffer
    if buffer is None or not buffer.sampler.lacks_priorities():
        return None
    return np.zeros(0, int), (
        f"The {type(buffer.sampler).__name__} sampler has drawn many batches, but no priority was "
        "ever set, so it samples uniformly. After each update, call "
        "`buffer.update_priorities(batch.ids, td_error.abs() + 1e-6)`."
    )
