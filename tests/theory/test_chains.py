import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbtorch import theory

CHAIN = np.array([[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.1, 0.5]])
VALUES = np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize(
    ("chain", "stationary"),
    [
        ([[1]], [1]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 1, 0]], [0, 2 / 3, 1 / 3]),
        ([[1, 1e-20], [3e-20, 1]], [0.75, 0.25]),
    ],
    ids=["one state", "periodic", "a transient state", "nearly reducible"],
)
def test_stationary_distribution(chain, stationary):
    assert_allclose(theory.stationary_distribution(chain), stationary)


def test_a_long_chain_with_a_strong_drift_does_not_overflow():
    chain = np.eye(60, k=1) + 1e-9 * np.eye(60, k=-1)
    chain[-1, -1] = 1
    assert_allclose(theory.stationary_distribution(chain)[-2:], [1e-9, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]], "no unique stationary.*states 0 and 2"),
        ([[1, 0], [0.5, 0.4]], r"chain\[1\] must sum to 1, but sums to 0.9"),
        ([[1.5, -0.5], [0, 1]], r"chain\[0, 1\] is -0.5"),
        ([[0.5, 0.5]], "square"),
    ],
)
def test_bad_chains_are_named(chain, message):
    with pytest.raises(ValueError, match=message):
        theory.stationary_distribution(chain)


def test_autocovariance_of_two_states_is_geometric_and_of_a_constant_is_zero():
    c_z = theory.chain_autocovariance([[0.9, 0.1], [0.3, 0.7]], [[0, 0.1], [2, 0.1]], max_lag=5)
    assert_allclose(c_z[:, 0], 4 * 0.75 * 0.25 * 0.6 ** np.arange(6))
    assert not c_z[:, 1].any()


def test_the_buffers_chain_shifts_in_one_state():
    windows, matrix = theory.buffer_chain([[0.9, 0.1], [1, 0]], capacity=2)
    assert windows.tolist() == [[0, 0], [0, 1], [1, 0]]
    assert_allclose(matrix, [[0.9, 0, 0.1], [0.9, 0, 0.1], [0, 1, 0]])


def test_a_windows_stationary_share_is_the_chance_of_its_path():
    windows, matrix = theory.buffer_chain(CHAIN, capacity=4)
    first = theory.stationary_distribution(CHAIN)[windows[:, -1]]
    paths = first * CHAIN[windows[:, 1:], windows[:, :-1]].prod(axis=1)
    assert_allclose(theory.stationary_distribution(matrix), paths)


def test_the_chain_of_w_gives_the_closed_form_covariance():
    windows, ages, matrix = theory.buffer_and_batch_chain(CHAIN, capacity=4, batch_size=2)
    means = np.take_along_axis(VALUES[windows], ages, axis=1).mean(axis=1)
    c_z = theory.chain_autocovariance(CHAIN, VALUES, max_lag=12)
    closed_form = theory.batch_autocovariance(c_z, capacity=4, batch_size=2, lags=range(9))
    assert_allclose(theory.chain_autocovariance(matrix, means, max_lag=8), closed_form)


@pytest.mark.parametrize(
    ("chain", "capacity", "batch_size"),
    [(CHAIN, 20, 1), (CHAIN, 10**9, 10**8), ([[1]], 60, 30), (np.full((200, 200), 0.005), 3, 1)],
)
def test_large_cases_are_refused_before_they_are_built(chain, capacity, batch_size):
    with pytest.raises(ValueError, match="over the limit"):
        theory.buffer_and_batch_chain(chain, capacity=capacity, batch_size=batch_size)


def test_the_limit_counts_only_windows_that_can_occur():
    cycle = np.roll(np.eye(5), 1, axis=1)
    assert len(theory.buffer_chain(cycle, capacity=50)[0]) == 5
    with pytest.raises(ValueError, match="over the limit of 4,096"):
        theory.buffer_chain(CHAIN, capacity=50)
