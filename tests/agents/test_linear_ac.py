import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch import TorchReplayBuffer, samplers, theory
from rbtorch.agents import LinearActorCritic, StepSize
from rbtorch.agents.linear_ac import Parameters, Rows, algorithm_1
from rbtorch.envs import AccessControl, FiniteMDP, Garnet

LOG_3 = math.log(3)
STEPS = {"alpha_eta": 0.1, "alpha_w": 0.2, "alpha_theta": 0.4}


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


# The policy is (1/2, 1/2) in the first row's state and (3/4, 1/4) in the second's.
PARAMETERS = Parameters(doubles(0.5), doubles([1, 2]), doubles([[0, 0], [LOG_3, 0]]))
ROWS = Rows(
    phi=doubles([[1, 0], [0, 1]]),
    psi=doubles([[1, 0], [0, 1]]),
    action=torch.tensor([0, 1]),
    reward=doubles([1, -1]),
    next_phi=doubles([[0, 1], [0, 0]]),
    steps=doubles([1, 1]),
    weight=doubles([1, 1]),
)


def agent_for(env, **options):
    return LinearActorCritic(env.observation_space, env.action_space, **options)


def new_buffer(capacity=50, **options):
    return TorchReplayBuffer(capacity, seed=0, dtypes=LinearActorCritic.buffer_dtypes, **options)


def train(agent, env, buffer, steps, batch_size=4):
    obs, _ = env.reset(seed=0)
    for _ in range(steps):
        action = agent.act(obs)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        flags = {"terminated": terminated, "truncated": truncated}
        buffer.add(obs=obs, action=action, reward=reward, next_obs=next_obs, **flags)
        batch = buffer.sample(batch_size)
        td_error = agent.update(batch)["td_error"]
        if isinstance(buffer.sampler, samplers.Prioritized):
            buffer.update_priorities(batch.ids, td_error.abs())
        obs = env.reset()[0] if terminated or truncated else next_obs
    return agent


def one_row(**fields):
    buffer = new_buffer()
    row = {"obs": 1, "action": 0, "reward": 1.0, "next_obs": 2, "terminated": False}
    buffer.add(**{**row, "truncated": False, **fields})
    return buffer.sample(1)


def test_the_update_on_literal_values():
    (eta, w, theta), delta = algorithm_1(PARAMETERS, ROWS, **STEPS, theta_bound=10)
    torch.testing.assert_close(delta, doubles([1.5, -3.5]))
    torch.testing.assert_close(eta, doubles(0.45))
    torch.testing.assert_close(w, doubles([1.15, 1.65]))
    torch.testing.assert_close(theta, doubles([[0.15, -0.15], [LOG_3 + 0.525, -0.525]]))
    assert PARAMETERS.w.tolist() == [1, 2]


def test_the_actor_is_projected_onto_the_box():
    (_, _, theta), _ = algorithm_1(PARAMETERS, ROWS, **STEPS, theta_bound=0.5)
    torch.testing.assert_close(theta, doubles([[0.15, -0.15], [0.5, -0.5]]))


def test_importance_weights_and_n_step_windows_on_literal_values():
    rows = ROWS._replace(weight=doubles([1, 0.25]), steps=doubles([1, 2]))
    (eta, w, theta), delta = algorithm_1(PARAMETERS, rows, **STEPS, theta_bound=10)
    torch.testing.assert_close(delta, doubles([1.5, -4]))
    torch.testing.assert_close(eta, doubles(0.5125))
    torch.testing.assert_close(w, doubles([1.15, 1.9]))
    torch.testing.assert_close(theta, doubles([[0.15, -0.15], [LOG_3 + 0.15, -0.15]]))


def test_over_the_stationary_distribution_the_actor_follows_the_exact_policy_gradient():
    mdp = Garnet(4, 3, 3)
    theta = torch.from_numpy(np.random.default_rng(0).normal(size=(4, 3)))
    policy = theta.softmax(dim=1).numpy()
    tables = mdp.transitions, mdp.rewards, policy
    mu = theory.stationary_distribution(theory.induced_chain(mdp.transitions, policy))
    chances = mu[:, None, None] * policy[:, :, None] * mdp.transitions
    state, action, next_state = np.indices(chances.shape).reshape(3, -1)
    one_hot = torch.eye(4, dtype=torch.float64)
    every_transition = Rows(
        phi=one_hot[state],
        psi=one_hot[state],
        action=torch.from_numpy(action),
        reward=doubles(mdp.rewards[state, action]),
        next_phi=one_hot[next_state],
        steps=doubles([1] * len(state)),
        weight=doubles(chances.ravel() * chances.size),
    )
    exact = Parameters(
        doubles(theory.average_reward(*tables)), doubles(theory.differential_values(*tables)), theta
    )
    after, _ = algorithm_1(exact, every_transition, **STEPS, theta_bound=10)
    np.testing.assert_allclose((after.theta - theta) / 0.4, theory.policy_gradient(*tables))
    torch.testing.assert_close(after[:2], exact[:2])


def test_a_buffer_of_one_row_gives_the_online_algorithm():
    env = Garnet(5, 2, 3)
    agent = train(agent_for(env, seed=3), env, new_buffer(1), steps=200, batch_size=1)

    rng, (state, _) = np.random.default_rng(3), env.reset(seed=0)
    eta, value, theta = 0.0, np.zeros(5), np.zeros((5, 2))
    for t in range(200):
        policy = np.exp(theta[state]) / np.exp(theta[state]).sum()
        action = int(rng.random() >= policy[0])
        next_state, reward, *_ = env.step(action)
        delta = reward - eta + value[next_state] - value[state]
        eta += 0.05 / (1 + t / 1e4) ** 0.6 * (reward - eta)
        value[state] += 0.1 / (1 + t / 1e4) ** 0.6 * delta * (state != 0)
        theta[state] += 0.3 / (1 + t / 1e5) ** 0.8 * delta * (np.eye(2)[action] - policy)
        state = next_state
    assert float(agent.eta) == pytest.approx(eta)
    np.testing.assert_allclose(agent.w, value[1:])
    np.testing.assert_allclose(agent.theta, theta)


def test_the_unit_of_reward_scales_the_critic_and_leaves_the_policy():
    queue = AccessControl()
    in_cents = FiniteMDP(queue.transitions, 100 * queue.rewards, initial_state=queue.initial_state)
    agent, rich = (train(agent_for(env), env, new_buffer(), 100) for env in (queue, in_cents))
    assert agent.theta.abs().max() > 0.01
    torch.testing.assert_close(rich.theta, agent.theta)
    torch.testing.assert_close((rich.eta, rich.w), (100 * agent.eta, 100 * agent.w))


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.Uniform(replacement=True),
        samplers.Recency(half_life=10),
        samplers.Combined(),
        samplers.Reshuffle(),
        samplers.Stratified(),
        samplers.Prioritized(),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_every_sampler_teaches_the_better_action(sampler):
    env = FiniteMDP(np.full((2, 2, 2), 0.5), [[1, 0], [0, 1]])
    agent = train(agent_for(env), env, new_buffer(sampler=sampler), steps=200)
    assert (agent.policy_table().diagonal() > 0.8).all()


def test_actions_follow_the_policy_and_are_greedy_in_evaluation():
    agent = LinearActorCritic(spaces.Discrete(2, start=-1), spaces.Discrete(3, start=2))
    agent.theta[1] = doubles([0.2, 0.5, 0.3]).log()
    actions, _ = agent.collect(np.zeros(20_000, int), step=0, warmup=False)
    np.testing.assert_allclose(np.bincount(actions) / 20_000, [0, 0, 0.2, 0.5, 0.3], atol=0.01)
    agent.eval()
    assert [agent.act(0) for _ in range(20)] == [3] * 20


def test_spaces_that_do_not_start_at_zero_update_the_right_entries():
    agent = LinearActorCritic(spaces.Discrete(3, start=5), spaces.Discrete(2, start=2))
    agent.update(one_row(obs=6, action=3, next_obs=7))
    torch.testing.assert_close(agent.w.data, doubles([0.1, 0]))
    torch.testing.assert_close(agent.theta.data, doubles([[0, 0], [-0.15, 0.15], [0, 0]]))


@pytest.mark.parametrize(
    ("terminated", "truncated", "expected"), [(False, True, 4), (True, False, -1), (True, True, -1)]
)
def test_truncation_bootstraps_and_termination_does_not(terminated, truncated, expected):
    agent = agent_for(Garnet(3))
    agent.w.copy_(doubles([2, 5]))
    assert agent.td_error(one_row(terminated=terminated, truncated=truncated)).item() == expected


def test_diagnostics_describe_the_next_update_and_change_nothing():
    env, buffer = Garnet(5), new_buffer(n_step=3, gamma=1.0)
    agent = train(agent_for(env), env, buffer, steps=30)
    batch, before = buffer.sample(8), agent.get_state()
    td_error, gradient = agent.td_error(batch), agent.gradient(batch)
    assert agent.get_state()["rng"] == before["rng"]
    torch.testing.assert_close(dict(agent.state_dict()), before["weights"], rtol=0, atol=0)
    torch.testing.assert_close(agent.update(batch)["td_error"], td_error)
    torch.testing.assert_close(agent.w, before["weights"]["w"] - agent.critic_step(30) * gradient)


@pytest.mark.parametrize("env_id", ["rbtorch/AccessControl-v0", "CartPole-v1"])
def test_a_restored_agent_continues_bit_for_bit(env_id):
    env = gym.make(env_id)
    agent, restored = train(agent_for(env), env, new_buffer(), 40), agent_for(env, seed=9)
    restored.set_state(agent.get_state())
    for each in (agent, restored):
        train(each, env, new_buffer(), 40)
    torch.testing.assert_close(restored.state_dict(), agent.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:the step sizes")
@pytest.mark.parametrize("step", ["critic_step", "eta_step"])
def test_divergence_names_the_step_size_and_keeps_finite_parameters(step):
    env = Garnet(5)
    agent = agent_for(env, **{step: 1e9})
    with pytest.raises(FloatingPointError, match=f"NaN or infinite by update .* lower {step}"):
        train(agent, env, new_buffer(), 500)
    assert all(each.isfinite().all() for each in agent.parameters())


def test_a_nan_reward_is_named():
    with pytest.raises(FloatingPointError, match="a reward is NaN"):
        agent_for(Garnet(3)).update(one_row(reward=math.nan))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critic_step": StepSize(0.1, 1e4, 0.5)}, "critic_step has power 0.5"),
        ({"eta_step": 0.01}, "eta_step has power 0,"),
        ({"actor_step": StepSize(0.1, 1e4, 1.1)}, "actor_step has power 1.1"),
        ({"actor_step": StepSize(0.1, 1e4, 0.6)}, "larger power than critic_step"),
    ],
)
def test_steps_that_break_assumption_5_give_a_warning(options, message):
    with pytest.warns(UserWarning, match=f"Assumption 5.*{message}"):
        agent_for(Garnet(3), **options)


def test_the_defaults_and_a_frozen_actors_step_give_no_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent_for(Garnet(3))
        agent_for(Garnet(3), actor_step=1.0, freeze_actor=True)
    assert caught == []


@pytest.mark.parametrize("arguments", [(-0.1,), (math.nan,), (0.1, 0), (0.1, 1, -1), ("fast",)])
def test_a_meaningless_step_size_is_refused(arguments):
    with pytest.raises(ValueError, match="a step size's"):
        StepSize(*arguments)


def test_continuous_actions_are_refused():
    with pytest.raises(ValueError, match="needs Discrete actions"):
        agent_for(gym.make("Pendulum-v1"))
