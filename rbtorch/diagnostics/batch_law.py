"""Which rows the sampler draws from as things stand, in the form that the estimators take."""

import math
from itertools import pairwise

import numpy as np

from rbtorch.diagnostics.estimators.worth import Law
from rbtorch.diagnostics.recording import Recording
from rbtorch.samplers import Fill
from rbtorch.theory import AgeDistribution, Draws

# Of more rows than this, evenly spaced ones stand for the rest. That overstates the data noise by
# no more than the variance of one row over this number.
_MOST_ROWS = 2**16
_IGNORED_TAIL = 1e-3
_DRAWS_FOR_A_HISTOGRAM, _HISTOGRAM_BINS = 2**14, 32


def batch_law(recording: Recording) -> tuple[np.ndarray, Law]:
    """The ids of known rows, oldest first, and the law of a batch over the last of them."""
    buffer, batch_size = recording.buffer, recording.recent.batch_size
    sampler, written = buffer.sampler, buffer.written
    stated = sampler.age_distribution(len(buffer), batch_size) if sampler.ignores_data else None
    fill, newest = Fill(len(buffer), written, buffer.capacity), np.zeros(1, np.int64)
    has_priorities = (
        sampler.takes_priorities and sampler.chances(fill, newest, batch_size) is not None
    )
    ages = stated or AgeDistribution(
        Draws(0, len(buffer), batch_size) if has_priorities else _as_drawn(recording)
    )
    shares = ages.shares()
    if shares[-1] * len(shares) < _IGNORED_TAIL:
        shares = shares[: np.searchsorted(np.cumsum(shares), 1 - _IGNORED_TAIL) + 1]
    stride = -(-len(shares) // _MOST_ROWS)
    while math.gcd(stride, buffer.num_envs) > 1:  # or some environments would be left out
        stride += 1
    kept = np.arange(0, len(shares), stride)
    if has_priorities:
        shares = _priorities(recording, kept)
    elif stride > 1:
        shares = np.add.reduceat(shares, kept)
    shares = shares / shares.sum()
    bands, noise_weights = _bands(ages, kept, shares)
    known = min(written - recording.history.oldest(written), _MOST_ROWS * stride)
    ids = np.arange(written - 1, written - 1 - known, -stride)
    backwards = (np.ascontiguousarray(each[::-1]) for each in (shares, bands, noise_weights))
    shares, bands, noise_weights = backwards
    return ids[::-1], Law(
        shares, bands, noise_weights, has_priorities, not (stated or has_priorities)
    )


def _as_drawn(recording: Recording) -> Draws:
    """For a sampler that states no law: its latest ages, smoothed between their quantiles."""
    ages = np.minimum(recording.recent.ages(_DRAWS_FOR_A_HISTOGRAM), len(recording.buffer) - 1)
    edges = np.quantile(ages, np.linspace(0, 1, _HISTOGRAM_BINS + 1), method="lower")
    edges = np.unique([0, *edges, *(edges[1:][np.diff(edges) == 0] + 1), ages.max() + 1])
    counts, widths = np.histogram(ages, edges)[0], np.diff(edges)
    chances = np.repeat(counts / widths / len(ages), widths)
    return Draws(0, len(chances), recording.recent.batch_size, probabilities=chances)


def _priorities(recording: Recording, ages: np.ndarray) -> np.ndarray:
    buffer, recent = recording.buffer, recording.recent
    fill = Fill(len(buffer), buffer.written, buffer.capacity)
    chances = buffer.sampler.chances(fill, ages, recent.batch_size)
    assert chances is not None
    # Rows that came after the last batch are yet to get the largest priority.
    is_new = ages < buffer.written - recent.written[-1]
    return np.where(is_new, chances[~is_new].max(initial=0) or 1, chances)


def _bands(
    law: AgeDistribution, ages: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    groups = sorted(law.groups, key=lambda group: group.start)
    if any(first.stop > second.start for first, second in pairwise(groups)):
        groups = [Draws(0, law.size, law.batch_size)]  # Independent draws are an upper bound.
    left = [
        1 if each.replacement else (width - each.count) / max(width - 1, 1)
        for each in groups
        if (width := each.stop - each.start)
    ]
    bands = np.searchsorted([group.start for group in groups[1:]], ages, side="right")
    return bands, shares * np.take(left, bands) / law.batch_size
