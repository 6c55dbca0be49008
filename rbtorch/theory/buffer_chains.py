"""Lemmas 2 and 3: the buffer, and `W` = (buffer, batch), as Markov chains of their own.

Their states are the windows that can occur. On all `S^N` tuples they would not be irreducible.
"""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from rbtorch._checks import whole_number
from rbtorch.theory.ages import resolve_ages
from rbtorch.theory.chains import checked_chain

# The matrices are dense, so these bound them at 134 MB.
_MAX_STATES = 4096
_MAX_CAPACITY = 64


def buffer_chain(chain: ArrayLike, *, capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """The Markov chain of the contents of a full buffer that is fed by `chain` (Lemma 2).

    Args:
        chain: A transition matrix `[S, S]`.
        capacity: The buffer's size, at most 64. A result with more than 4,096 states is refused.

    Returns:
        The `n` states as buffer contents `[n, capacity]`, newest first, and the transition matrix
        `[n, n]`.
    """
    chain = checked_chain(chain)
    windows = _windows(chain, whole_number("capacity", capacity), copies=1)
    return np.array(windows), _shift_matrix(chain, windows)


def buffer_and_batch_chain(
    chain: ArrayLike, *, capacity: int, batch_size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Markov chain of a full buffer together with a batch drawn from it (Lemma 3).

    Args:
        chain: A transition matrix `[S, S]`.
        capacity: The buffer's size, with the limits of `buffer_chain`.
        batch_size: The size of a batch, which is drawn uniformly without replacement.

    Returns:
        The `n` states as buffer contents `[n, capacity]` and as the batch's ages `[n, batch_size]`,
        and the transition matrix `[n, n]`.
    """
    chain = checked_chain(chain)
    ages = resolve_ages(capacity, batch_size, replacement=False, ages=None)
    _check_size(ages.size, states=1)
    count = math.comb(ages.size, ages.batch_size)
    windows = _windows(chain, ages.size, copies=count)
    batches = list(itertools.combinations(range(ages.size), ages.batch_size))
    matrix = np.kron(_shift_matrix(chain, windows), np.full((count, count), 1 / count))
    return np.repeat(windows, count, axis=0), np.tile(batches, (len(windows), 1)), matrix


def _windows(chain: np.ndarray, capacity: int, copies: int) -> list[tuple[int, ...]]:
    """Every path of `capacity` states, newest first. Each will stand for `copies` states."""
    successors = [np.flatnonzero(row).tolist() for row in chain]
    windows: list[tuple[int, ...]] = [(state,) for state in range(len(chain))]
    _check_size(capacity, copies * len(windows))
    for _ in range(capacity - 1):
        # Every path has a continuation, so a count that is too large stays too large.
        _check_size(capacity, copies * sum(len(successors[window[0]]) for window in windows))
        windows = [(state, *window) for window in windows for state in successors[window[0]]]
    return sorted(windows)


def _check_size(capacity: int, states: int) -> None:
    if capacity > _MAX_CAPACITY:
        raise ValueError(f"capacity {capacity} is over the limit of {_MAX_CAPACITY} for a matrix")
    if states > _MAX_STATES:
        raise ValueError(
            f"at capacity {capacity} this chain has {states:,} states or more, over the limit of "
            f"{_MAX_STATES:,} for a matrix"
        )


def _shift_matrix(chain: np.ndarray, windows: list[tuple[int, ...]]) -> np.ndarray:
    index = {window: position for position, window in enumerate(windows)}
    matrix = np.zeros((len(windows), len(windows)))
    for position, window in enumerate(windows):
        for state in np.flatnonzero(chain[window[0]]).tolist():
            matrix[position, index[(state, *window[:-1])]] = chain[window[0], state]
    return matrix
