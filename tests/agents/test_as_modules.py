"""Agents and networks keep the promises of `nn.Module`, on any device."""

import copy
import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from rbtorch.agents import CNN, DQN, MLP, SAC, TD3, LinearActorCritic, NeuralActorCritic
from rbtorch.agents.parts.placement import seeded
from rbtorch.replay import Batch

VECTOR = spaces.Box(-1, 1, (3,), np.float64)
THREE, FORCE = spaces.Discrete(3), spaces.Box(-2, 2, (1,), np.float64)
SMALL = partial(MLP, hidden=[8])
AGENTS = {
    "dqn": partial(DQN, VECTOR, THREE, network=SMALL, target_every=2, average_reward=True),
    "sac": partial(SAC, VECTOR, FORCE, network=SMALL, tau=0.5),
    "wide td3": partial(TD3, VECTOR, FORCE, network=partial(MLP, hidden=[130]), tau=0.5),
    "softmax ac": partial(NeuralActorCritic, THREE, THREE, network=SMALL, tau=0.5),
    "gaussian ac": partial(NeuralActorCritic, VECTOR, FORCE, network=SMALL),
    "tiles": partial(LinearActorCritic, VECTOR, THREE),
    "table": partial(LinearActorCritic, THREE, THREE),
}
every_agent = pytest.mark.parametrize("name", AGENTS)


def train(agent, updates=4):
    """The same draws for every agent, with float32 rows, as any device holds them."""
    agent.rng = np.random.default_rng(0)
    space = copy.deepcopy(agent.observation_space)
    space.seed(0)
    for _ in range(updates):
        obs = np.array([space.sample() for _ in range(8)])
        action, extras = agent.collect(obs, 0, warmup=False)
        rows = {"obs": obs, "next_obs": obs[::-1].copy(), "action": action, **extras}
        rows |= {"reward": np.arange(8.0), "terminated": np.zeros(8, bool)}
        rows = {k: v.astype(np.float32) if v.dtype == float else v for k, v in rows.items()}
        metrics = agent.update(Batch({key: torch.from_numpy(each) for key, each in rows.items()}))
    return metrics


@every_agent
@pytest.mark.parametrize("way", ["whole", "by part", "as double", "pickled"])
def test_assigned_weights_compute_and_learn(name, way):
    other = AGENTS[name](seed=1)
    train(other)
    copied, assigned = AGENTS[name](), AGENTS[name]()
    if way == "as double":
        other.double(), copied.double()
    copied.load_state_dict(other.state_dict())
    if way == "by part":
        assigned.load_state_dict(other.state_dict())
        for key, part in assigned.named_children():
            part.load_state_dict(getattr(other, key).state_dict(), assign=True)
    else:
        assigned.load_state_dict(other.state_dict(), assign=True)
    if way == "pickled":
        assigned = pickle.loads(pickle.dumps(assigned))
    assert_close(train(assigned), train(copied), rtol=0, atol=0)
    assert_close(assigned.state_dict(), copied.state_dict(), rtol=0, atol=0)


@every_agent
def test_a_change_of_dtype_in_mid_training_changes_only_the_rounding(name):
    agent, changed = AGENTS[name](), AGENTS[name]()
    train(agent), train(changed)
    dtype = torch.float32 if isinstance(agent, LinearActorCritic) else torch.float64
    assert train(changed.to(dtype))["td_error"].dtype == dtype
    train(agent)
    assert_close(changed.state_dict(), agent.state_dict(), check_dtype=False, rtol=1e-4, atol=1e-5)


def test_a_change_of_memory_format_keeps_adams_moments_in_place():
    network = partial(CNN, channels=[4], kernels=[2], strides=[1], hidden=[])
    agent, changed = (DQN(spaces.Box(0, 1, (2, 3, 3)), THREE, network=network) for _ in range(2))
    train(agent), train(changed)
    train(agent), train(changed.to(memory_format=torch.channels_last))
    assert_close(changed.state_dict(), agent.state_dict())


def test_an_agent_acts_on_the_device_that_it_was_moved_to():
    agent = AGENTS["sac"]().to("meta")
    assert agent.as_tensors(np.zeros((1, 3))).is_meta and agent.normal_noise(1).is_meta
    moments = agent.get_state()["optimisers"]["actor_optimiser"]["state"].values()
    assert {each["exp_avg"].is_meta for each in moments} == {True}


def test_a_layer_frozen_in_mid_training_stays_as_it_is():
    agent = AGENTS["dqn"]()
    train(agent)
    first, last = (layer.weight for layer in agent.critic.layers[::2])
    before = first.requires_grad_(False).clone(), last.clone()
    train(agent)
    assert torch.equal(first, before[0]) and not torch.equal(last, before[1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_functional_call_uses_the_weights_that_it_is_given(dtype):
    network, other, x = SMALL(VECTOR, 2), SMALL(VECTOR, 2).to(dtype), torch.eye(3)
    given = dict(other.named_parameters())
    assert_close(torch.func.functional_call(network, given, x), other(x))


def test_pruned_and_parametrised_weights_are_the_ones_that_compute():
    network, x = MLP(VECTOR, 3, hidden=[3]), torch.eye(3)
    first, _, last = network.layers
    for change in (
        lambda: prune.l1_unstructured(first, "weight", 0.5),
        lambda: prune.remove(first, "weight"),
        lambda: parametrize.register_parametrization(first, "weight", nn.Tanh()),
    ):
        change()
        assert_close(network(x), (first.weight.T + first.bias).relu() @ last.weight.T + last.bias)


def test_hooks_see_every_layer():
    network, seen = SMALL(VECTOR, 2), []
    called = [network.encoder.parts[0], network.encoder, *network.layers, network.layers, network]
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(module)):
        network(torch.eye(3))
    for module in called:
        module.register_forward_hook(lambda module, *_: seen.append(module))
    network(torch.eye(3))
    assert seen == 2 * called


@pytest.mark.parametrize("optimiser", ["adam", "sgd"])
def test_the_learning_rate_goes_on_falling_after_2_to_the_24_updates(optimiser):
    agent = AGENTS["gaussian ac"](optimiser=optimiser, lr_half_life=2**22)
    state = agent.get_state()
    state["optimisers"]["critic_optimiser"]["param_groups"][0]["steps"].fill_(2**24)
    agent.set_state(state)
    train(agent, 3)
    assert agent.critic_optimiser.param_groups[0]["steps"].item() == 2**24 + 3


class WithoutFloat64(TorchFunctionMode):
    """Refuses float64 as MPS does: when it is sent to `device`, or once `strict` at all."""

    device, strict = torch.device("cpu", 7), False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        given = [*args, *(kwargs or {}).values()]
        sent = any(isinstance(each, torch.device) and each == self.device for each in given)
        if (sent or self.strict) and getattr(result, "dtype", None) == torch.float64:
            raise TypeError("this device has no float64")
        return result


@every_agent
def test_a_device_without_float64_computes_in_float32(name):
    with WithoutFloat64() as mode:
        agent = AGENTS[name](device=mode.device)
        if agent.action_space is FORCE:  # the mock's tensors say that they are on "cpu"
            for constants in (agent.actions._limits, agent.actions._scale):
                constants._copies[torch.device("cpu")] = constants.on(mode.device)
        mode.strict = True
        train(agent)
    assert torch.float64 not in agent.buffer_dtypes.values()
    usual = AGENTS[name]()
    train(usual)
    assert_close(agent.state_dict(), usual.state_dict(), check_dtype=False, rtol=1e-4, atol=1e-5)


def test_building_seeds_the_accelerators_generator_and_puts_it_back(monkeypatch):
    stream, new = torch.Generator().manual_seed(5), torch.Generator
    backend = SimpleNamespace(
        get_rng_state=lambda device: stream.get_state(),
        set_rng_state=lambda state, device: stream.set_state(state),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda device: backend)
    monkeypatch.setattr(torch, "Generator", lambda device: new())
    with seeded(3, torch.device("cuda", 1)):
        inside = torch.rand(2, generator=stream)
    assert torch.equal(inside, torch.rand(2, generator=new().manual_seed(3)))
    assert torch.equal(stream.get_state(), new().manual_seed(5).get_state())
