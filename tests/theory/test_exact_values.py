"""Against values found another way: sums over every path and batch, and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from rbtorch import theory
from rbtorch.theory import AgeDistribution, Draws

CHAIN = [[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.1, 0.5]]
VALUES = [1.0, -2.0, 0.5]
C_Z = [
    *(1.878826530612, 1.080612244898, 0.554540816327, 0.251969387755, 0.096697959184),
    *(0.026146530612, -0.000928897959, -0.008249926531, -0.007989835102),
]
HALVING = np.array([16, 8, 4, 2, 1]) / 31

COUNTS = np.array(
    [
        [[7, 2, 2, 2], [2, 1, 7, 5]],
        [[0, 1, 4, 0], [5, 0, 4, 2]],
        [[6, 0, 1, 2], [2, 0, 0, 3]],
        [[1, 4, 6, 0], [3, 0, 0, 8]],
    ]
)
TRANSITIONS = COUNTS / COUNTS.sum(axis=2, keepdims=True)
REWARDS = [[0.7, -0.2], [0.0, -0.7], [0.4, -0.4], [0.7, -0.4]]
POLICY = softmax([[-0.8, 0.2], [-2.5, 0.7], [0.5, -1.6], [0.1, -1.0]], axis=1)
FEATURES = [[1, 0], [0, 1], [1, 1], [0, 0]]
MDP = (TRANSITIONS, REWARDS, POLICY)


def test_autocovariance_of_a_chain():
    assert_allclose(theory.chain_autocovariance(CHAIN, VALUES, max_lag=8), C_Z, atol=1e-11)


@pytest.mark.parametrize(
    ("sampling", "c_y"),
    [
        (
            {"capacity": 5, "batch_size": 3},
            [1.065389387755, 0.828594759184, 0.671869342041, 0.480529438041],
        ),
        (
            {"capacity": 5, "batch_size": 3, "replacement": True},
            [1.228076816327, 0.828594759184, 0.671869342041, 0.480529438041],
        ),
        (
            {"ages": AgeDistribution(Draws(0, 1, 1), Draws(1, 5, 2, replacement=False))},
            [1.017177324263, 0.79588914966, 0.650800911565, 0.485483378231],
        ),
        (
            {"ages": AgeDistribution(Draws(0, 5, 3, probabilities=HALVING))},
            [1.406367603899, 0.962120174138, 0.660467736499, 0.397371064104],
        ),
    ],
    ids=["uniform", "with replacement", "combined", "halving"],
)
def test_autocovariance_of_batches(sampling, c_y):
    assert_allclose(theory.batch_autocovariance(C_Z, lags=range(4), **sampling), c_y, atol=1e-11)
    assert theory.effective_batch_size(C_Z, **sampling) == pytest.approx(C_Z[0] / c_y[0])


def test_corollary_1_at_lag_0():
    two_batches = theory.batch_autocovariance(C_Z, capacity=5, batch_size=3, lags=0, distinct=True)
    assert two_batches == pytest.approx(0.902701959184, abs=1e-11)


def test_policy_evaluation():
    stationary = theory.stationary_distribution(theory.induced_chain(TRANSITIONS, POLICY))
    expected = [0.355582612226, 0.098978310105, 0.302934903632, 0.242504174037]
    assert_allclose(stationary, expected, atol=1e-11)
    assert theory.average_reward(*MDP) == pytest.approx(0.14624828602, abs=1e-11)


def test_optimum():
    optimum = theory.optimal_average_reward(TRANSITIONS, REWARDS)
    assert optimum == pytest.approx(0.513406156902, abs=1e-11)


def test_critic_fixed_point():
    weights = theory.critic_fixed_point(*MDP, FEATURES)
    assert_allclose(weights, [0.107736732018, -0.091452671154], atol=1e-11)


def test_actor_update_is_the_gradient_less_the_bias():
    gradient = np.outer([0.05015692, 0.00234869, 0.02171914, 0.03704696], [1, -1])
    update = np.outer([0.065058536933, 0.002383245422, 0.024454119003, 0.047984240439], [1, -1])
    bias = np.outer([0.01490161, 3.456e-05, 0.00273498, 0.01093728], [-1, 1])
    assert_allclose(theory.policy_gradient(*MDP), gradient, atol=1e-8)
    assert_allclose(theory.expected_actor_update(*MDP, FEATURES), update, atol=1e-11)
    assert_allclose(theory.actor_bias(*MDP, FEATURES), bias, atol=1e-8)
