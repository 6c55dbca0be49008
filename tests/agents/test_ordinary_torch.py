"""A researcher's habits work: resets, any optimiser, schedulers and `.grad`."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from rbtorch.agents import DQN, MLP, SAC, TD3, Encoder
from rbtorch.agents.parts import speed
from rbtorch.training import load_config, load_policy, train
from tests.agents.test_deep_agents import AGENTS, CHOICE, FORCE, VECTOR, experience, make
from tests.agents.test_deep_agents import train as learn

pytestmark = pytest.mark.filterwarnings("ignore:average_reward is for tasks that never end")


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("way", ["every module", "each network", "the agent"])
def test_a_reset_changes_every_weight(name, way):
    agent = make(name)
    learn(agent, range(4))
    before = copy.deepcopy(dict(agent.named_parameters()))
    modules = {"every module": agent.modules(), "each network": agent.children()}.get(way, [agent])
    for module in modules:
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    same = {key for key, each in agent.named_parameters() if torch.equal(each, before[key])}
    assert same <= ({"log_temperature"} if way == "each network" else set())


def test_periodic_resets_renew_weights_targets_and_moments_from_the_seed():
    agent, twin, plain = make("sac", reset_every=3), make("sac", reset_every=3), make("sac")
    stream = torch.get_rng_state()
    for each in (agent, twin, plain):
        learn(each, range(2))
    assert_close(agent.state_dict(), plain.state_dict())
    for each in (agent, twin, plain):
        learn(each, [2])
    assert_close(agent.state_dict(), twin.state_dict())
    assert (agent.actor.layers[0].weight - plain.actor.layers[0].weight).abs().max() > 0.1
    assert_close(agent.target_critic.network.state_dict(), agent.critic.state_dict())
    assert agent.log_temperature == 0 and torch.equal(stream, torch.get_rng_state())
    assert not any(t.any() for s in agent.critic_optimiser.state.values() for t in s.values())


def test_a_weight_that_no_reset_would_reach_is_refused():
    def network(space, outputs):
        layers = nn.Sequential(Encoder(space), nn.Linear(3, outputs))
        layers.scale = nn.Parameter(torch.ones(1))
        return layers

    with pytest.raises(ValueError, match=r"network\.scale would keep its values"):
        make("dqn", network=network, reset_every=5)


@pytest.mark.parametrize("name", ["dqn", "sac", "td3", "gaussian ac"])
def test_an_assigned_optimiser_with_a_scheduler_learns_as_the_built_in_one(name):
    options = {"optimiser": "adamw", "weight_decay": 0.5, "lr_half_life": None}
    ours, theirs = make(name, **options), make(name, **options)
    for part in ("critic", "actor")[: 1 if name == "dqn" else 2]:
        built_in = getattr(ours, f"{part}_optimiser")
        assert isinstance(built_in, torch.optim.Optimizer)
        assigned = torch.optim.AdamW(
            getattr(theirs, part).parameters(), built_in.lr, weight_decay=0.5
        )
        setattr(theirs, f"{part}_optimiser", assigned)
    for agent in (ours, theirs):
        agent.schedule = torch.optim.lr_scheduler.ExponentialLR(agent.critic_optimiser, 0.5)
        for seed in range(4):
            learn(agent, [seed])
            agent.schedule.step()
    assert_close(ours.state_dict(), theirs.state_dict())
    resumed = make(name, **options)
    resumed.schedule = torch.optim.lr_scheduler.ExponentialLR(resumed.critic_optimiser, 0.5)
    resumed.set_state(ours.get_state())
    assert (resumed.schedule.last_epoch, resumed.critic_optimiser.lr) == (4, 1e-3 / 16)


def test_grad_holds_the_gradient_of_the_latest_update():
    agent = make("dqn", max_grad_norm=None)
    batch, before = experience(agent), copy.deepcopy(agent)
    agent.update(batch)
    before.critic_loss(batch)[0].backward()
    assert_close(*([p.grad for p in each.critic.parameters()] for each in (agent, before)))
    assert [type(each) for each in agent.critic.layers] == [nn.Linear, nn.ReLU, nn.Linear]


def test_the_usual_three_calls_and_a_cleared_state_work_on_the_built_in_optimiser():
    agent = make("dqn", lr_half_life=None)
    batch, twin = experience(agent), copy.deepcopy(agent)
    optimisers = agent.critic_optimiser, torch.optim.Adam(twin.critic.parameters())
    for each, optimiser in zip((agent, twin), optimisers, strict=True):
        for step in range(4):
            optimiser.zero_grad()
            each.critic_loss(batch)[0].backward()
            optimiser.step()
            if step == 1:
                optimiser.state.clear()
    assert_close(agent.state_dict(), twin.state_dict())


@pytest.mark.parametrize(
    "choice", ["agent.optimiser=rmsprop", "+agent.optimiser._target_=torch.optim.RMSprop"]
)
def test_a_config_chooses_any_optimiser_and_its_run_resumes(lab, choice):
    run = "agent=sac env=gym env.id=Pendulum-v1 agent.network.hidden=[8] batch_size=4 warmup=10"
    run += f" {choice} agent.lr_half_life=10 agent.reset_every=12 agent.critics=3 eval.max_steps=2"
    lab.train("whole", f"{run} steps=40")
    lab.train("broken", f"{run} steps=25")
    lab.resume("broken", "steps=40")
    assert lab.weights("broken") == lab.weights("whole")
    policy = load_policy("whole")
    assert type(policy.actor_optimiser) is torch.optim.RMSprop and len(policy.critic) == 3


@pytest.mark.parametrize("kind", [SAC, TD3])
@pytest.mark.parametrize("critics", [1, 3])
def test_the_target_is_the_lowest_of_all_the_critics(kind, critics):
    agent = kind(VECTOR, FORCE, network=partial(MLP, hidden=[]), critics=critics, gamma=1)
    for value, critic in enumerate(agent.target_critic.network):
        nn.init.zeros_(critic.layers[0].weight), nn.init.constant_(critic.layers[0].bias, -value)
    batch = experience(agent)
    before = agent.td_error(batch)
    nn.init.constant_(critic.layers[0].bias, -9)
    assert_close(agent.td_error(batch) - before, (critics - 10.0) * ~batch["terminated"])


@pytest.mark.parametrize(
    "private",
    [
        "torch._fused_adamw_",
        "torch._foreach_add_",
        "torch._foreach_lerp_",
        "torch._foreach_norm",
        "torch._C._nn.huber_loss",
        "torch.autograd.Variable._execution_engine",
        "nn.Module's tables",
    ],
)
@pytest.mark.parametrize("name", ["dqn", "sac"])
def test_learning_is_the_same_without_each_private_call(name, private, monkeypatch):
    usual = make(name)
    learn(usual, range(4))

    class Without:
        """`torch` as the short cuts see it, while torch's own code keeps all that it needs."""

        def __init__(self, real, path):
            self.real, self.path = real, path

        def __getattr__(self, key):
            if (path := f"{self.path}.{key}") == private:
                missed.append(path)
                raise AttributeError(path)
            found = getattr(self.real, key)
            return Without(found, path) if private.startswith(f"{path}.") else found

    missed = []
    monkeypatch.setattr(speed, "torch", Without(torch, "torch"))
    monkeypatch.setattr(speed, "KNOWS_MODULES", private.startswith("torch"))
    agent = make(name)
    learn(agent, range(4))
    assert_close(agent.state_dict(), usual.state_dict())
    assert missed or name == "sac" or not speed.KNOWS_MODULES


class Picky(gym.Env):
    """In each of two states, an illegal action would pay 10. The best legal one pays 1."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(3, start=2)
    illegal = 0

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {"action_mask": np.int8([1, 1, 0])}

    def step(self, action):
        rewards = [[1, 0, 10], [10, 0, 1]][self.state]
        Picky.illegal += rewards[action - 2] == 10
        self.state += 1
        info = {"action_mask": np.int8([0, 1, 1])} if self.state == 1 else {}
        return 1, rewards[action - 2], self.state == 2, False, info


@pytest.mark.parametrize(
    "agent", ["dqn", "dqn pack=2 agent.double=false", "qr_dqn agent.quantiles=2", "neural_ac"]
)
def test_a_mask_rules_warm_up_exploration_evaluation_and_targets(lab, agent, monkeypatch):
    monkeypatch.setattr(Picky, "illegal", 0)
    fast = "agent.lr=0.03 agent.target_every=5 update_every=1" * ("dqn" in agent)
    overrides = f"{lab.quiet} monitor.enabled=false agent={agent} {fast} agent.network.hidden=[]"
    summary = train(f"{overrides} env.action_mask=true steps=250 warmup=50", env=Picky)
    assert Picky.illegal == 0
    if fast:
        obs = {"observation": torch.tensor([0]), "action_mask": torch.tensor([[1, 1, 0]])}
        values = load_policy(summary["folder"]).q_values(obs)[0].tolist()
        assert values[:2] == pytest.approx([1.99, 0.99], abs=0.1) and summary["eval_return"] == 2


def test_a_target_ignores_an_illegal_action_of_high_value():
    space = gym.spaces.Dict(obs=VECTOR, action_mask=gym.spaces.MultiBinary(3))
    agent = DQN(space, CHOICE, network=partial(MLP, hidden=[]))
    agent.masks_actions = True
    for network in (agent.critic, agent.target_critic.network):
        nn.init.zeros_(network.layers[0].weight)
        network.layers[0].bias.data = torch.tensor([1.0, 2.0, 3.0])
    masks = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 0, 0]])
    assert agent.next_value({"obs": torch.zeros(3, 3), "action_mask": masks}).tolist() == [1, 2, 3]


def test_a_mask_that_is_not_used_gets_a_hint_and_one_that_is_missing_an_error(lab, caplog):
    train(f"{lab.quiet} agent=dqn steps=2", env=Picky)
    assert "set env.action_mask=true" in caplog.text
    with pytest.raises(ValueError, match='gave no "action_mask"'):
        train(load_config("experiment=dqn_cartpole env.action_mask=true"))
