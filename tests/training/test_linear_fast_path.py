import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer, samplers, theory
from rbtorch.agents import LinearActorCritic, StepSize
from rbtorch.envs import AccessControl, ContinuingTask, FiniteMDP, Garnet
from rbtorch.training.config.keys import parse_config
from rbtorch.training.linear_fast_path import run_compiled, why_not_compiled

CRITIC_FEATURES = [[1, 0], [0, 1], [0.5, 1], [0, 0]]


class Run:
    """An agent, environment and buffer that have taken enough torch steps for the kernel."""

    def __init__(self, env, *, capacity=40, batch_size=6, sampler=None, n_step=None, **options):
        self.env, self.batch_size = env, batch_size
        self.agent = LinearActorCritic(env.observation_space, env.action_space, seed=1, **options)
        self.buffer = TorchReplayBuffer(
            capacity,
            sampler=sampler,
            seed=2,
            n_step=n_step,
            gamma=1.0,
            dtypes=self.agent.buffer_dtypes,
        )
        env.reset(seed=3)
        self.in_torch(max(1, batch_size - 1))

    def in_torch(self, steps):
        rewards, td_errors = [], []
        for _ in range(steps):
            obs = self.env.state
            action = self.agent.act(obs)
            next_obs, reward, terminated, truncated, _ = self.env.step(action)
            flags = {"terminated": terminated, "truncated": truncated}
            self.buffer.add(obs=obs, action=action, reward=reward, next_obs=next_obs, **flags)
            td_errors.append(self.agent.update(self.buffer.sample(self.batch_size))["td_error"])
            rewards.append(reward)
        return np.array(rewards), np.array([each.mean() for each in td_errors])

    def compiled(self, steps):
        return run_compiled(self.agent, self.env, self.buffer, steps, self.batch_size)


def assert_same_run(first, second, tolerance):
    close = {"rtol": tolerance, "atol": tolerance}
    states = first.agent.get_state(), second.agent.get_state()
    torch.testing.assert_close(*(each.pop("weights") for each in states), **close)
    assert states[0] == states[1]
    assert first.env.get_state() == second.env.get_state()
    batches = [run.buffer.sample(run.batch_size) for run in (first, second)]
    assert torch.equal(batches[0].ids, batches[1].ids)
    torch.testing.assert_close(*map(dict, batches), rtol=0, atol=0)


CASES = {
    "uniform": dict,
    "online": lambda: {"capacity": 1, "batch_size": 1},
    "whole buffer": lambda: {"capacity": 6},
    "never full": lambda: {"capacity": 1000},
    "replacement": lambda: {"sampler": samplers.Uniform(replacement=True)},
    "recency": lambda: {"sampler": samplers.Recency(half_life=5)},
    "combined": lambda: {"sampler": samplers.Combined()},
    "reshuffle": lambda: {"sampler": samplers.Reshuffle()},
    "stratified": lambda: {"sampler": samplers.Stratified()},
    "n-step": lambda: {"n_step": 3},
    "random features": lambda: {"features": "random_binary"},
    "tight box": lambda: {"theta_bound": 0.02},
    "frozen": lambda: {"freeze_actor": True},
}


@pytest.mark.parametrize("case", CASES)
def test_both_paths_make_the_same_run(case):
    eager, fast = (Run(AccessControl(), **CASES[case]()) for _ in range(2))
    rewards, td_errors = eager.in_torch(150)
    fast_rewards, fast_td_errors = fast.compiled(150)
    np.testing.assert_array_equal(fast_rewards, rewards)
    np.testing.assert_allclose(fast_td_errors, td_errors, atol=1e-12)
    assert_same_run(fast, eager, 1e-12)


def test_the_paths_agree_across_a_truncation_from_a_policy_outside_the_box():
    eager, fast = (Run(Garnet(4, 3), n_step=4, features=CRITIC_FEATURES) for _ in range(2))
    for run in (eager, fast):
        run.agent.theta[:, 1] = -12
        run.buffer.truncate_episodes()
    eager.in_torch(60)
    fast.compiled(60)
    assert_same_run(fast, eager, 1e-12)


@pytest.mark.parametrize("case", CASES)
def test_the_result_does_not_depend_on_where_blocks_are_cut(case):
    whole, cut = (Run(Garnet(), **CASES[case]()) for _ in range(2))
    _, td_errors = whole.compiled(3000)
    pieces = [cut.compiled(steps)[1] for steps in (1, 1, 7, 40, 1951, 1, 999)]
    np.testing.assert_array_equal(np.concatenate(pieces), td_errors)
    assert_same_run(cut, whole, 0)


@pytest.mark.parametrize("features", ["one_hot", CRITIC_FEATURES])
def test_with_a_frozen_actor_eta_and_the_critic_reach_their_exact_limits(features):
    mdp, step = Garnet(4, 2, 3, seed=1), StepSize(0.1, 100, 1)
    run = Run(mdp, features=features, freeze_actor=True, eta_step=step, critic_step=step)
    run.agent.theta.copy_(torch.tensor([[-0.8, 0.2], [-1.5, 0.7], [0.5, -1.6], [0.1, -1.0]]))
    policy = run.agent.policy_table()
    phi = np.eye(4)[:, 1:] if features == "one_hot" else features
    eta = theory.average_reward(mdp.transitions, mdp.rewards, policy)
    w = theory.critic_fixed_point(mdp.transitions, mdp.rewards, policy, phi)
    assert abs(eta) > 0.05 and np.abs(w).max() > 0.2
    run.compiled(1_000_000)
    np.testing.assert_array_equal(run.agent.policy_table(), policy)
    assert float(run.agent.eta) == pytest.approx(eta, abs=0.005)
    np.testing.assert_allclose(run.agent.w, w, atol=0.015)


def test_the_default_agent_nearly_solves_access_control():
    run = Run(AccessControl(), capacity=1000, batch_size=32)
    for _ in range(20):
        run.compiled(50_000)
    reached = theory.average_reward(run.env.transitions, run.env.rewards, run.agent.policy_table())
    assert reached > 0.99 * 2.747642


def test_divergence_is_named_and_leaves_the_agent_and_the_buffer_as_they_were():
    run = Run(Garnet(), critic_step=StepSize(1e3, 1e4, 0.6))
    w = run.agent.w.clone()
    with pytest.raises(FloatingPointError, match="lower critic_step"):
        run.compiled(5000)
    assert torch.equal(run.agent.w, w)
    assert run.buffer.written == run.agent.updates == 5


def test_the_kernel_declines_whatever_it_would_not_reproduce(lab):
    class OwnAgent(LinearActorCritic):
        pass

    class NoisyMDP(FiniteMDP):
        def step(self, action):
            return super().step(self.np_random.integers(action + 1))

    env = ContinuingTask(gym.make("rbtorch/RiverSwim-v0"))
    mdp, spaces = env.unwrapped, (env.observation_space, env.action_space)
    fine = {"agent": LinearActorCritic(*spaces), "env": env, "buffer": TorchReplayBuffer(10)}
    fine["config"] = parse_config(lab.config(""))
    assert why_not_compiled(**fine) is None
    for change, reason in [
        ({"agent": OwnAgent(*spaces)}, "not the linear actor-critic"),
        ({"env": gym.make("FrozenLake-v1")}, "not a FiniteMDP"),
        ({"env": NoisyMDP(mdp.transitions, mdp.rewards)}, "not a FiniteMDP"),
        ({"env": ContinuingTask(gym.wrappers.TimeLimit(env, 5))}, "wrapped in TimeLimit"),
        ({"buffer": TorchReplayBuffer(10, num_envs=2)}, "more than one environment"),
        ({"buffer": TorchReplayBuffer(10, sampler=samplers.Prioritized())}, "Prioritized"),
        ({"buffer": TorchReplayBuffer(10, n_step=2, gamma=0.9)}, "discounts"),
        ({"buffer": TorchReplayBuffer(10, deduplicate=True)}, "deduplicates"),
    ]:
        assert reason in why_not_compiled(**{**fine, **change})
