"""The deep agents as the command line builds them, in the real training loop."""

import inspect
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hydra.utils import get_class
from torch import nn

from rbtorch.agents import Encoder
from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

every_agent = pytest.mark.parametrize("agent", ["dqn", "neural_ac", "sac", "td3"])


class Room(gym.Env):
    """A Dict of an image and a vector, in episodes of 7 steps that each pay 1."""

    def __init__(self, discrete):
        self.observation_space = spaces.Dict(
            view=spaces.Box(0, 255, (5, 5, 3), np.uint8), speed=spaces.Box(-1, 1, (2,), np.float64)
        )
        self.observation_space.seed(0)
        self.action_space = spaces.Discrete(3, start=2) if discrete else spaces.Box(0, 500, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), 1.0, False, False, {}


class Bottleneck(nn.Sequential):
    def __init__(self, space, outputs, *, width):
        encoder = Encoder(space)
        super().__init__(encoder, nn.Linear(encoder.size, width), nn.Linear(width, outputs))


@pytest.fixture
def start(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Room-v0", Room, max_episode_steps=7)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    monkeypatch.setitem(sys.modules, "my_networks", SimpleNamespace(Bottleneck=Bottleneck))

    def start(agent, overrides):
        discrete = agent in ("dqn", "neural_ac")
        settings = f"""agent={agent} env=gym env.id=Room-v0 +env.kwargs.discrete={discrete}
            warmup=20 update_every=1 batch_size=16 buffer.capacity=64 monitor.enabled=false"""
        return Trainer(parse_config(load_config(f"{settings} {overrides}".split())))

    return start


def advance(trainer, until):
    train_alone(trainer, until)


@every_agent
def test_priorities_weights_and_n_step_discounts_flow_through_a_cnn_agent(agent, start):
    trainer = start(
        agent,
        """sampler=prioritized sampler.alpha=1 buffer.n_step=3 agent.gamma=0.5 agent/network=cnn
        agent.network.channels=[4] agent.network.kernels=[3] agent.network.strides=[1]""",
    )
    seen, update = [], trainer.agent.update

    def update_and_note(batch):
        seen.append((batch, update(batch)))
        return seen[-1][1]

    trainer.agent.update = update_and_note
    advance(trainer, 30)
    batch, results = seen[-1]
    assert batch["obs"]["view"].dtype == torch.uint8
    assert batch["discount"].tolist() == (0.5**batch.steps).tolist()
    assert batch["reward"].tolist() == (2 - 2 * 0.5**batch.steps).tolist()
    assert batch.weights.min() < batch.weights.max() == 1
    # A row drawn twice keeps its last priority.
    errors = dict(zip(batch.ids.tolist(), results["td_error"].abs().tolist(), strict=True))
    priorities = trainer.buffer.sampler.get_state()["masses"]
    assert priorities[list(errors)] == pytest.approx(list(errors.values()))


@every_agent
def test_a_target_names_the_users_network(agent, start):
    trainer = start(
        agent,
        "agent/network=custom agent.network._target_=my_networks.Bottleneck +agent.network.width=3",
    )
    before = trainer.agent.get_state()["weights"]
    advance(trainer, 24)
    built = [each for each in trainer.agent.modules() if isinstance(each, Bottleneck)]
    assert len(built) == {"dqn": 2, "neural_ac": 2, "sac": 5, "td3": 6}[agent]
    assert all(each[1].out_features == 3 for each in built)
    for name, weight in trainer.agent.named_parameters():
        assert not weight.requires_grad or not torch.equal(weight, before[name]), name


@pytest.mark.parametrize(
    "settings",
    [
        "agent=crossq env.id=Pendulum-v1 agent.network.renorm_after=10 sampler=prioritized",
        "agent=qr_dqn env.id=CartPole-v1 agent.network.dropout=0.2 agent.network.batch_norm=true",
    ],
    ids=["crossq", "qr_dqn"],
)
def test_a_run_with_normalisation_resumes_exactly_and_ignores_the_monitor(settings, lab, tmp_path):
    settings += " env=gym agent.network.hidden=[8] warmup=170 batch_size=8 buffer.n_step=2"
    lab.train(tmp_path / "whole", f"{settings} steps=230")
    lab.train(tmp_path / "parts", f"{settings} steps=201 monitor.enabled=true")
    lab.resume(tmp_path / "parts", "steps=230 monitor.frozen_every=10")
    assert lab.weights(tmp_path / "parts") == lab.weights(tmp_path / "whole")


def test_options_that_are_off_do_not_reach_a_class_that_lacks_them():
    def agent(overrides):
        return parse_config(load_config(f"agent=sac {overrides}")).agent

    assert "critic_options" not in agent("")
    assert list(agent("")["network"]) == ["_target_", "_partial_", "hidden", "activation"]
    assert agent("agent.network.layer_norm=true")["network"]["layer_norm"] is True
    assert agent("+agent.critic_options.dropout=0.1")["critic_options"] == {"dropout": 0.1}
    own = "agent/network=custom agent.network._target_=my.Net +agent.network.dropout=0.0"
    assert agent(own)["network"]["dropout"] == 0


@every_agent
def test_the_yaml_holds_every_argument_with_its_default(agent):
    config = dict(load_config([f"agent={agent}"]).agent)
    arguments = inspect.signature(get_class(config.pop("_target_"))).parameters
    defaults = {name: each.default for name, each in arguments.items()}
    for supplied in ("observation_space", "action_space", "seed", "device"):
        del defaults[supplied]
    config["network"] = get_class(config["network"]._target_)
    # null leaves these to the class, which may be a subclass that lacks them.
    assert config == defaults | {
        key: None for key in ("optimiser", "critics") if config.get(key, 0) is None
    }
