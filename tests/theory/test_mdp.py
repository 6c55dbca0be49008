import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from rbtorch import theory
from rbtorch.envs import AccessControl, RiverSwim


def random_mdp(seed, states=4, actions=2):
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.ones(states), (states, actions))
    return transitions, rng.normal(size=(states, actions)), rng.normal(size=(states, actions))


def sparse_mdp(seed):
    """One or two successors an action: often periodic, or with several recurrent classes."""
    rng = np.random.default_rng(seed)
    transitions = np.eye(4)[rng.integers(4, size=(1 + seed % 2, 4, 2))].mean(axis=0)
    absorbing = rng.random(4) < 0.3
    transitions[absorbing] = np.eye(4)[absorbing, None]
    return transitions, rng.integers(4, size=(4, 2))


def gains_by_waiting(transitions, rewards, policy):
    # Standing still half of the time removes periodicity and keeps the long-run shares.
    lazy = (np.eye(len(policy)) + np.einsum("sa,sat->st", policy, transitions)) / 2
    return np.linalg.matrix_power(lazy, 4096) @ (policy * rewards).sum(axis=1)


@pytest.mark.parametrize("seed", range(40))
def test_any_chain_is_evaluated_and_the_optimum_beats_every_policy(seed):
    mdp = sparse_mdp(seed)
    policies = [np.eye(2)[list(actions)] for actions in itertools.product(range(2), repeat=4)]
    gains = np.array([gains_by_waiting(*mdp, policy) for policy in policies])
    found = [theory.average_reward(*mdp, policies[seed % 16], start=state) for state in range(4)]
    assert_allclose(found, gains[seed % 16], atol=1e-9)
    assert_allclose(gains_by_waiting(*mdp, theory.optimal_policy(*mdp)), gains.max(0), atol=1e-9)


def test_start_is_needed_only_if_it_matters():
    transitions, policy = [[[1, 0, 0]], [[0.2, 0.2, 0.6]], [[0, 0, 1]]], np.ones((3, 1))
    assert theory.average_reward(transitions, [[2], [9], [2]], policy) == pytest.approx(2)
    mdp = (transitions, [[0], [9], [4]], policy)
    assert theory.average_reward(*mdp, start=1) == pytest.approx(3)
    assert theory.average_reward(*mdp, start=[0.5, 0.5, 0]) == pytest.approx(1.5)
    with pytest.raises(ValueError, match=r"no unique stationary distribution.*give start"):
        theory.average_reward(*mdp)
    with pytest.raises(ValueError, match="start must be a state from 0 to 2"):
        theory.average_reward(*mdp, start=3)


@pytest.mark.parametrize(("task", "optimum"), [(AccessControl, 2.747642), (RiverSwim, 0.428622)])
def test_known_optima(task, optimum):
    env = task()
    found = theory.optimal_average_reward(env.transitions, env.rewards)
    assert found == pytest.approx(optimum, abs=1e-6)


def long_river(states):
    """Action 0 drifts left to a small reward; action 1 goes right 7 times as often as left."""
    transitions, rewards = np.zeros((states, 2, states)), np.zeros((states, 2))
    for state in range(states):
        left, right = max(state - 1, 0), min(state + 1, states - 1)
        transitions[state, 0, left] = 1
        np.add.at(transitions[state, 1], [left, state, right], [0.05, 0.6, 0.35])
    rewards[0, 0], rewards[-1, 1] = 0.005, 1
    return transitions, rewards


def test_the_optimum_of_a_long_river():
    assert theory.optimal_average_reward(*long_river(100)) == pytest.approx(6 / 7)


def test_states_that_are_left_only_after_ages_are_still_transient():
    transitions, rewards = long_river(60)
    transitions[1, 1] = transitions[1, 0] = np.eye(60)[1]  # a second trap, which pays 0
    transitions[2, 1, :2] = 0.01, 0.04
    policy = np.eye(2)[[0] + [1] * 59]
    assert theory.average_reward(transitions, rewards, policy, start=59) == pytest.approx(0.001)


def test_the_optimum_is_not_that_of_any_fixed_discount():
    # Leaving state 0 for the better state 1 takes 1e9 steps, and pays nothing meanwhile.
    transitions = [[[1, 0], [1 - 1e-9, 1e-9]], [[0, 1], [0, 1]]]
    assert theory.optimal_average_reward(transitions, [[1, 0], [2, 2]]) == pytest.approx(2)


def test_differential_values_are_the_sum_of_excess_rewards():
    transitions, rewards, logits = random_mdp(0)
    policy = softmax(logits, axis=1)
    chain = theory.induced_chain(transitions, policy)
    excess = (policy * rewards).sum(axis=1) - theory.average_reward(transitions, rewards, policy)
    total = sum(np.linalg.matrix_power(chain, step) @ excess for step in range(100))
    assert_allclose(theory.differential_values(transitions, rewards, policy), total)


def derivative(function, logits):
    steps = 1e-5 * np.eye(logits.size).reshape(-1, *logits.shape)
    slopes = [(function(logits + step) - function(logits - step)) / 2e-5 for step in steps]
    return np.reshape(slopes, logits.shape)


def test_gradient_and_bias_match_their_definitions():
    transitions, rewards, logits = random_mdp(1, states=5, actions=3)
    features = np.random.default_rng(1).normal(size=(5, 2))
    mdp = (transitions, rewards, softmax(logits, axis=1))
    stationary = theory.stationary_distribution(theory.induced_chain(transitions, mdp[2]))

    def eta(logits):
        return theory.average_reward(transitions, rewards, softmax(logits, axis=1))

    def critic_less_backup(logits):
        policy = softmax(logits, axis=1)
        values = features @ theory.critic_fixed_point(transitions, rewards, policy, features)
        backup = (policy * (rewards - eta(logits) + transitions @ values)).sum(axis=1)
        return stationary @ (values - backup)

    assert_allclose(theory.policy_gradient(*mdp), derivative(eta, logits), atol=1e-8)
    bias = theory.actor_bias(*mdp, features)
    assert np.abs(bias).max() > 1e-3
    assert_allclose(bias, derivative(critic_less_backup, logits), atol=1e-8)


def test_a_tabular_critic_finds_the_values_and_leaves_no_bias():
    transitions, rewards, logits = random_mdp(2)
    mdp, features = (transitions, rewards, softmax(logits, axis=1)), np.eye(4)[:, 1:]
    values = theory.differential_values(*mdp)
    assert_allclose(theory.critic_fixed_point(*mdp, features), values[1:] - values[0])
    assert_allclose(theory.actor_bias(*mdp, features), 0, atol=1e-12)


def test_expected_critic_update_is_a_sum_over_transitions():
    transitions, rewards, logits = random_mdp(3)
    mdp = (transitions, rewards, softmax(logits, axis=1))
    features, weights = np.random.default_rng(3).normal(size=(4, 2)), np.array([0.5, -2.0])
    stationary = theory.stationary_distribution(theory.induced_chain(transitions, mdp[2]))
    values, eta = features @ weights, theory.average_reward(*mdp)
    delta = rewards[:, :, None] - eta + values - values[:, None, None]
    total = np.einsum("s,sa,sat,sat,sd->d", stationary, mdp[2], transitions, delta, features)
    assert_allclose(theory.expected_critic_update(*mdp, features, weights), total)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": np.full((4, 2, 4), 0.2)}, r"transitions\[0, 0\] must sum to 1"),
        ({"transitions": np.eye(4)}, r"\[S, A, S\]"),
        ({"transitions": np.eye(4)[:, None].repeat(2, axis=1)}, "no unique stationary"),
        ({"rewards": np.ones(4)}, r"rewards must be \[S, A\]"),
        ({"rewards": np.full((4, 2), np.inf)}, r"rewards\[0, 0\] is inf"),
        ({"policy": np.ones((4, 2))}, r"policy\[0\] must sum to 1"),
        ({"policy": [0, 1, 0, 1]}, r"policy must be \[S, A\]"),
        ({"features": np.ones((3, 1))}, r"features must be \[4, d\]"),
        ({"features": np.eye(4)}, "Assumption 4.3"),
        ({"features": np.eye(4)[:, [1, 1]]}, "Assumption 4.1"),
    ],
)
def test_bad_arrays_are_named(change, message):
    transitions, rewards, logits = random_mdp(4)
    good = {"transitions": transitions, "rewards": rewards, "features": np.eye(4)[:, 1:]}
    with pytest.raises(ValueError, match=message):
        theory.critic_fixed_point(**good | {"policy": softmax(logits, axis=1)} | change)
