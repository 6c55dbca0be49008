"""The five places where the paper must not be taken literally."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from experiments.paper import agent, markov
from experiments.paper.runs import Run
from experiments.paper.streams import C_Z, MEAN, VALUES, chain_states, replay, stretches
from rbtorch import theory
from rbtorch.agents.linear_ac import Parameters, Rows, algorithm_1
from rbtorch.envs import FiniteMDP, Garnet


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def verdicts(experiment, rng):
    return [check.verdict for check in experiment(rng, Figure().add_subplot())]


def test_1_the_printed_sign_is_ascent_on_negated_rewards(rng):
    def normal(*shape):
        return torch.from_numpy(rng.normal(size=shape))

    ones = torch.ones(5, dtype=torch.float64)
    actions = torch.tensor([0, 1, 1, 0, 1])
    rows = Rows(normal(5, 3), normal(5, 4), actions, normal(5), normal(5, 3), ones, ones)
    eta, w, theta = normal(), normal(3), normal(4, 2)
    steps = {"alpha_eta": 0.1, "alpha_w": 0.2, "theta_bound": 10}
    printed, _ = algorithm_1(Parameters(eta, w, theta), rows, alpha_theta=-0.3, **steps)
    negated = rows._replace(reward=-rows.reward)
    mirror, _ = algorithm_1(Parameters(-eta, -w, theta), negated, alpha_theta=0.3, **steps)
    torch.testing.assert_close(printed, Parameters(-mirror.eta, -mirror.w, mirror.theta))


@pytest.mark.parametrize("sign", [1, -1], ids=["ascent", "printed sign"])
def test_1_ascent_finds_the_best_policy_and_the_printed_sign_the_worst(rng, sign):
    env = Garnet(30, 4, 3)
    run = Run(rng, FiniteMDP(env.transitions, sign * env.rewards))
    run.train(60_000)
    reached = theory.average_reward(env.transitions, env.rewards, run.agent.policy_table())
    extreme = sign * theory.optimal_average_reward(env.transitions, sign * env.rewards)
    assert sign * extreme > 0.6
    assert reached == pytest.approx(extreme, rel=0.05)


def test_2_corollary_1_at_lag_0_is_not_the_variance_of_a_batch(rng):
    sizes = {"capacity": 50, "batch_size": 5}
    assert theory.batch_autocovariance([1], lags=0, distinct=True, **sizes) == pytest.approx(0.02)
    assert theory.batch_autocovariance([1], lags=0, **sizes) == pytest.approx(0.2)
    means = replay(rng, rng.normal(size=(2000, 64)), **sizes).means
    assert means.var() == pytest.approx(0.2, rel=0.05)


def test_3_replay_spreads_covariance_and_adds_no_information(rng):
    sizes = {"capacity": 10, "batch_size": 2}
    c_y = theory.batch_autocovariance(C_Z, lags=range(-80, 81), **sizes)
    noise = c_y[80] - theory.batch_autocovariance(C_Z, lags=0, distinct=True, **sizes)
    assert_allclose(c_y.sum(), theory.spectrum(C_Z, frequencies=0) + noise)

    # So a long average of batches is as noisy as that of the input, not N times less so.
    means = replay(rng, VALUES[chain_states(rng, 10_009, 128)] - MEAN, **sizes).means
    assert 200 * stretches(means).mean(axis=1).var() == pytest.approx(c_y.sum(), rel=0.08)

    white = replay(rng, rng.normal(size=(2000, 64)), **sizes).means
    assert (white[1:] * white[:-1]).mean() == pytest.approx(9 / 100, rel=0.1)


def test_4_some_windows_never_occur_and_the_buffer_does_not_fix_y(rng, monkeypatch):
    monkeypatch.setattr(markov, "STEPS", 2000)
    assert verdicts(markov.possible_windows, rng) == ["ok"] * 2


def test_5_old_rows_bias_eta_the_critic_and_the_actor(rng, monkeypatch):
    monkeypatch.setattr(agent, "REPEATS", 25)
    assert verdicts(agent.staleness, rng) == ["ok"] * 3
