"""Finite Markov chains, given as transition matrices [S, S]."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rbtorch._checks import whole_number
from rbtorch.theory._arrays import checked_floats, checked_probabilities


def stationary_distribution(chain: ArrayLike) -> np.ndarray:
    """The unique distribution `μ` with `μ P = μ`.

    Args:
        chain: A transition matrix `[S, S]` with one recurrent class.

    Returns:
        `μ`, with shape `[S]`. It is 0 on transient states.
    """
    chain = checked_chain(chain)
    classes = recurrent_classes(chain)
    if len(classes) > 1:
        raise ValueError(
            f"the chain has no unique stationary distribution: it has {len(classes)} recurrent "
            f"classes (states {classes[0][0]} and {classes[1][0]} never reach each other)"
        )
    return _stationary_on(chain, classes[0])


def chain_autocovariance(chain: ArrayLike, values: ArrayLike, *, max_lag: int) -> np.ndarray:
    """The exact autocovariance of the signal `values[X_t]` of a stationary Markov chain `X`.

    Args:
        chain: A transition matrix `[S, S]`.
        values: The signal in each state, `[S]` or `[S, components]`.
        max_lag: The last lag.

    Returns:
        `[max_lag + 1]` or `[max_lag + 1, components]`, for use as `c_z` in the other functions.
    """
    chain = checked_chain(chain)
    values = checked_floats("values", values)
    max_lag = whole_number("max_lag", max_lag, minimum=0)
    if values.ndim not in (1, 2) or len(values) != len(chain):
        states = len(chain)
        raise ValueError(f"values must be [{states}] or [{states}, components], not {values.shape}")
    stationary = stationary_distribution(chain)
    # Subtracting a value first leaves a constant signal at exactly 0.
    centred = values - values[np.argmax(stationary)]
    centred -= stationary @ centred
    expected = centred  # E[Z_{t+lag} | X_t], less the mean
    c_z = np.empty((max_lag + 1, *values.shape[1:]))
    for lag in range(max_lag + 1):
        c_z[lag] = stationary @ (centred * expected)
        expected = chain @ expected
    return c_z


def checked_chain(chain: ArrayLike) -> np.ndarray:
    chain = checked_floats("chain", chain)
    if chain.ndim != 2 or chain.shape[0] != chain.shape[1]:
        raise ValueError(f"chain must be a square matrix [S, S], not {chain.shape}")
    return checked_probabilities("chain", chain)


def recurrent_classes(chain: np.ndarray) -> list[np.ndarray]:
    """The states of each communicating class that the chain cannot leave."""
    possible = chain > 0
    count, labels = sparse.csgraph.connected_components(
        sparse.csr_array(possible), connection="strong"
    )
    leaves = (possible & (labels[:, None] != labels)).any(axis=1)
    closed = np.setdiff1d(np.arange(count), labels[leaves])
    return sorted((np.flatnonzero(labels == label) for label in closed), key=min)


def limiting_matrix(chain: np.ndarray) -> np.ndarray:
    """Row `s` is the long-run share of time in each state from a start in `s`, for any chain."""
    classes = recurrent_classes(chain)
    stationary = np.array([_stationary_on(chain, states) for states in classes])
    if len(classes) == 1:
        return np.tile(stationary, (len(chain), 1))
    ends_in = np.zeros((len(chain), len(classes)))
    for index, states in enumerate(classes):
        ends_in[states, index] = 1
    ends_in += total_until(chain, np.concatenate(classes), chain @ ends_in)
    return ends_in @ stationary


def total_until(chain: np.ndarray, targets: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """From each state, the expected sum of `amounts[X_t]` until the chain meets `targets`."""
    order = np.concatenate([targets, np.setdiff1d(np.arange(len(chain)), targets)])
    reduced = _eliminate(chain, order, keep=len(targets))
    others = range(len(targets), len(chain))
    amounts = amounts[order]
    for state in reversed(others):
        amounts[:state] += np.multiply.outer(reduced[:state, state], amounts[state])
    totals = np.zeros_like(amounts)
    for state in others:
        exits = reduced[state, :state]
        totals[state] = (amounts[state] + exits @ totals[:state]) / exits.sum()
    return totals[np.argsort(order)]


def _stationary_on(chain: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The stationary distribution of one recurrent class."""
    reduced = _eliminate(chain, states, keep=1)
    shares = np.ones(len(states))
    for state in range(1, len(states)):
        shares[state] = shares[:state] @ reduced[:state, state]
        shares[: state + 1] /= shares[: state + 1].sum()  # or a long chain with a drift overflows
    stationary = np.zeros(len(chain))
    stationary[states] = shares
    return stationary


def _eliminate(chain: np.ndarray, states: np.ndarray, keep: int) -> np.ndarray:
    """Grassmann-Taksar-Heyman elimination of all but the first `keep` of `states`, last first.

    Row `s` ends as the moves from `s` to earlier states, and column `s` as the visits to `s` that a
    step from each earlier state leads to, once the later states are skipped. It never subtracts,
    so it stays accurate for the nearly reducible chains of sharp policies, where LU fails.
    """
    reduced = chain[np.ix_(states, states)]
    for last in reversed(range(keep, len(states))):
        reduced[:last, last] /= reduced[last, :last].sum()
        reduced[:last, :last] += np.outer(reduced[:last, last], reduced[last, :last])
    return reduced
