"""A setting that is assigned acts as if it had been given to the constructor."""

import inspect

import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch import TorchReplayBuffer, agents
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

OBSERVATIONS = spaces.Box(-1, 1, (3,))
CHOICES, FORCES = spaces.Discrete(2), spaces.Box(-1, 1, (1,))


def trained(agent):
    """The actions that it took in a few updates, and its first parameter after them."""
    buffer, rng, seen = TorchReplayBuffer(99, seed=0), np.random.default_rng(0), []
    for step in range(4):
        obs, agent.collected_steps = torch.from_numpy(rng.random((4, 3), np.float32)), 2000 * step
        action, _, extras = agent.select_actions(obs)
        rest = {"reward": 3 * rng.normal(size=4), "terminated": np.zeros(4, bool), **extras}
        buffer.extend(obs=obs, action=action, next_obs=obs.flip(0), **rest)
        seen += [action, agent.update(buffer.sample(4))["td_error"]]
    return [*seen, next(agent.parameters())]


@pytest.mark.parametrize(
    ("cls", "actions"),
    [
        (agents.DQN, CHOICES),
        (agents.NeuralActorCritic, CHOICES),
        (agents.SAC, FORCES),
        (agents.TD3, FORCES),
    ],
)
def test_each_number_and_flag_that_an_agent_shows(cls, actions):
    shown = vars(cls(OBSERVATIONS, actions))
    # `dueling` decides the network's shape.
    for name in (inspect.signature(cls).parameters.keys() & shown.keys()) - {"dueling"}:
        changes = {bool: lambda x: not x, int: lambda x: 3, float: lambda x: x / 2 + 0.01}
        if change := changes.get(type(shown[name])):
            agent, value = cls(OBSERVATIONS, actions), change(shown[name])
            setattr(agent, name, value)
            expected = trained(cls(OBSERVATIONS, actions, **{name: value}))
            torch.testing.assert_close(trained(agent), expected, msg=name)


def test_a_critic_that_nothing_trains_or_follows_is_named():
    agent = agents.SAC(OBSERVATIONS, FORCES)
    trained(agent)
    agent.critic = agents.SAC(OBSERVATIONS, FORCES).critic
    with pytest.warns(UserWarning, match="belongs to another critic") as caught:
        trained(agent)
    named = [str(each.message).split()[1] for each in caught if "belongs" in str(each.message)]
    assert named == ["critic_optimiser", "target_critic"]


def test_n_step_returns_follow_the_agents_discount(lab):
    settings = "agent=dqn env=gym env.id=CartPole-v1 batch_size=8 warmup=20 buffer.n_step=2"
    trainer = train_alone(Trainer(parse_config(lab.config(settings))), 22)
    trainer.agent.gamma = 0.5
    assert trainer.sample()["reward"].max() == 1.5
