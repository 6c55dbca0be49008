"""Evaluation episodes that share their forward passes."""

import gymnasium as gym
import pytest

from rbtorch.training import evaluate, load_policy
from rbtorch.training.config.build import Seeds


def one_at_a_time(agent, env, seeds):
    for seed in seeds:
        obs, _ = env.reset(seed=seed)
        total, ended = 0.0, False
        while not ended:
            obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
            total, ended = total + reward, terminated or truncated
        yield total


@pytest.mark.parametrize(("agent", "task"), [("dqn", "CartPole-v1"), ("sac", "Pendulum-v1")])
def test_the_returns_are_those_of_episodes_played_one_at_a_time(lab, agent, task):
    lab.train(
        "run", f"agent={agent} env=gym env.id={task} steps=5 +env.kwargs.max_episode_steps=30"
    )
    first = Seeds.split(0).evaluation
    env = gym.make(task, max_episode_steps=30)
    expected = list(one_at_a_time(load_policy("run"), env, range(first, first + 23)))
    assert len(set(expected)) > 1
    assert evaluate("run", episodes=23)["eval_returns"] == pytest.approx(expected, rel=1e-5)
