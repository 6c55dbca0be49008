"""Observations, batches and spaces of unusual forms: the right result, or a clear error."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.testing import assert_close

from rbtorch import TorchReplayBuffer
from rbtorch.agents import DQN, MLP, SAC, TD3, Agent, LinearActorCritic, NeuralActorCritic

SMALL = partial(MLP, hidden=[8])
THREE, FORCE = spaces.Discrete(3), spaces.Box(-2, 2, (1,))
AGENTS = {
    "dqn": (partial(DQN, network=SMALL, average_reward=True), THREE),
    "sac": (partial(SAC, network=SMALL), FORCE),
    "td3": (partial(TD3, network=SMALL), FORCE),
    "softmax ac": (partial(NeuralActorCritic, network=SMALL, average_reward=True), THREE),
    "gaussian ac": (partial(NeuralActorCritic, network=SMALL), FORCE),
    "linear": (LinearActorCritic, THREE),
}
pytestmark = pytest.mark.filterwarnings("ignore:average_reward is for tasks that never end")
every_agent = pytest.mark.parametrize("name", AGENTS)


def make(name, observations=THREE, actions=None):
    kind, usual = AGENTS[name]
    return kind(observations, actions or usual)


def experience(agent, obs=None, warmup=False, **options):
    obs = np.arange(6) % 3 if obs is None else obs
    action, extras = agent.collect(obs, 0, warmup)
    buffer = TorchReplayBuffer(6, dtypes={"action": torch.from_numpy(action).dtype}, **options)
    flags = {"terminated": np.arange(6) == 2, "truncated": np.arange(6) < 5}
    rows = {"obs": obs, "action": action, "reward": np.arange(6.0), "next_obs": obs[::-1].copy()}
    buffer.extend(**rows, **flags, **extras)
    return buffer.get(np.arange(6))


@every_agent
@pytest.mark.parametrize("n_step", [None, 2])
def test_fields_of_shape_one_give_the_same_result_as_scalars(name, n_step):
    agent = make(name)
    batch = experience(agent, n_step=n_step, gamma=agent.gamma)
    expected = copy.deepcopy(agent)
    wanted = expected.td_error(batch), expected.gradient(batch), expected.update(batch)
    for fields in [*([field] for field in batch), list(batch)]:
        clone, columns = copy.deepcopy(agent), copy.copy(batch)
        columns.update({field: batch[field][:, None] for field in fields})
        got = clone.td_error(columns), clone.gradient(columns), clone.update(columns)
        assert_close(got, wanted, rtol=0, atol=0)
        assert_close(clone.state_dict(), expected.state_dict(), rtol=0, atol=0)


@every_agent
def test_a_batch_that_cannot_be_read_is_refused_by_name(name):
    agent = make(name)
    batch = experience(agent)
    weights = copy.deepcopy(agent.state_dict())
    faults = [
        ("reward", torch.ones(6, 2), r"one number a row in 'reward'.*\[6, 2\]"),
        ("action", torch.ones(6, 2), r"action.*\[6, 2\]"),
        ("terminated", torch.full((6,), 0.5), "'terminated' must be a whole number, not 0.5"),
        ("obs", torch.full((6,), 1.5), "observation must be a whole number, not 1.5"),
        ("next_obs", torch.full((6,), np.nan), "observation must be a whole number, not nan"),
    ]
    if agent.action_space is THREE:
        faults.append(("action", torch.full((6,), 0.9), "action must be a whole number, not 0.9"))
    for method in (agent.update, agent.td_error, agent.gradient):
        with pytest.raises(TypeError, match=r"needs a Batch, not a dict.*weights"):
            method({**batch})
        for field, values, message in faults:
            bad = copy.copy(batch)
            bad[field] = values
            with pytest.raises(ValueError, match=message):
                method(bad)
    assert_close(agent.state_dict(), weights, rtol=0, atol=0)


@every_agent
def test_whole_numbers_may_be_stored_as_floats(name):
    agent = make(name)
    batch = experience(agent)
    expected = agent.td_error(batch)
    batch.update({field: values.float() for field, values in batch.items()})
    assert_close(agent.td_error(batch), expected)


@every_agent
@pytest.mark.parametrize(
    ("space", "fits", "does_not"),
    [
        (spaces.Box(0, 255, (2,), np.uint8), [3.0, 255.0], [0.2, 0.7]),
        (spaces.Box(0, 255, (2,), np.uint8), [3, 255], [3, 256]),
        (spaces.Box(-np.inf, np.inf, (2,)), [0.1, 1e30], [0.1, 1e300]),
        (THREE, 2.0, 1.5),
    ],
)
def test_acting_refuses_an_observation_that_its_space_cannot_hold(name, space, fits, does_not):
    agent = make(name, space).eval()
    assert agent.act(fits) == agent.act(np.array(fits, space.dtype))
    for bad in (does_not, np.array(does_not), torch.from_numpy(np.array(does_not))):
        with pytest.raises(ValueError, match=r"its space .* cannot hold"):
            agent.act(bad)
    with pytest.raises(ValueError, match=r"its space .* cannot hold"):
        agent.collect(np.array([does_not]), 0, warmup=False)


@every_agent
@pytest.mark.parametrize("state", [-1, 3])
def test_a_state_outside_its_space_gets_a_warning(name, state):
    with pytest.warns(UserWarning, match=r"outside Discrete\(3\)"):
        make(name).act(state)


def test_an_action_that_its_space_cannot_hold_is_refused():
    class Fixed(Agent):
        def act(self, obs):
            return {"push": np.array([self.push])}

    agent = Fixed(THREE, spaces.Dict(push=spaces.Box(-9, 9, (1,), np.int8)))
    agent.push = 7
    assert agent.collect(np.zeros(1, int), 0, warmup=False)[0]["push"].tolist() == [[7]]
    agent.push = 263
    with pytest.raises(ValueError, match="an action with the value 263"):
        agent.collect(np.zeros(1, int), 0, warmup=False)


def widest(dtype):
    info = np.finfo(dtype) if np.dtype(dtype).kind == "f" else np.iinfo(dtype)
    return spaces.Box(np.full(2, info.min, dtype), np.full(2, info.max, dtype), dtype=dtype)


@every_agent
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, np.int32])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_observations_bounded_by_their_dtype_train_as_unbounded_ones(name, dtype):
    agents = make(name, widest(dtype)), make(name, spaces.Box(-np.inf, np.inf, (2,), np.float64))
    obs = (np.arange(12).reshape(6, 2) % 5 - 2).astype(dtype)
    for agent in agents:
        agent.update(experience(agent, obs))
    assert_close(*(dict(agent.named_parameters()) for agent in agents))


@pytest.mark.parametrize("name", ["sac", "td3", "gaussian ac"])
@pytest.mark.parametrize("actions", [widest(np.float64), spaces.Box(1e308, 1.7e308, (2,), float)])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_actions_with_the_widest_bounds_train_with_a_warning(name, actions):
    with pytest.warns(UserWarning, match="seem to stand for none"):
        agents = make(name, actions=actions), make(name, actions=spaces.Box(-1, 1, (2,), float))
    for agent in agents:
        for warmup in (True, False):
            agent.update(experience(agent, warmup=warmup))
    assert_close(*(agent.state_dict() for agent in agents), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint64])
def test_random_actions_fit_the_widest_bounds(dtype):
    agent = Agent(THREE, spaces.Tuple([THREE, spaces.Dict(push=widest(dtype))]))
    first, second = agent.random_action(), agent.random_action()
    assert agent.action_space.contains(first)
    assert (first[1]["push"] != second[1]["push"]).all()
