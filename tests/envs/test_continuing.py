import gymnasium as gym
import numpy as np
import pytest

from rbtorch.envs import ContinuingTask


def test_termination_becomes_a_costly_step_to_the_reset_state():
    plain = gym.make("CartPole-v1")
    wrapped = ContinuingTask(gym.make("CartPole-v1"), reset_cost=10)
    plain.reset(seed=0)
    wrapped.reset(seed=0)
    falls = 0
    for _ in range(50):
        obs, reward, fell, _, _ = plain.step(1)
        if fell:
            obs, reward, falls = plain.reset()[0], reward - 10, falls + 1
        seen, paid, terminated, truncated, info = wrapped.step(1)
        np.testing.assert_array_equal(seen, obs)
        assert (paid, terminated, truncated) == (reward, False, False)
        assert info.get("episode_terminated", False) == fell
    assert falls >= 3


def test_a_time_limit_stays_a_truncation_with_the_true_next_observation():
    plain = gym.make("CartPole-v1", max_episode_steps=2)
    wrapped = ContinuingTask(gym.make("CartPole-v1", max_episode_steps=2))
    for env in (plain, wrapped):
        env.reset(seed=0)
        env.step(0)
    obs, reward, terminated, truncated, _ = wrapped.step(0)
    np.testing.assert_array_equal(obs, plain.step(0)[0])
    assert (reward, terminated, truncated) == (1, False, True)


def test_termination_wins_over_a_time_limit_and_keeps_the_episodes_statistics():
    # From seed 0, pushing right drops the pole at the eighth step.
    limited = gym.make("CartPole-v1", max_episode_steps=8)
    env = ContinuingTask(gym.wrappers.RecordEpisodeStatistics(limited), reset_cost=5)
    env.reset(seed=0)
    _, reward, terminated, truncated, info = [env.step(1) for _ in range(8)][-1]
    assert (reward, terminated, truncated) == (-4, False, False)
    assert info["episode"]["r"] == 8


def test_the_wrapper_can_be_rebuilt_from_its_spec():
    assert gym.make(ContinuingTask(gym.make("CartPole-v1"), reset_cost=3).spec).reset_cost == 3


@pytest.mark.parametrize("cost", [float("nan"), float("inf"), "10"])
def test_the_reset_cost_must_be_a_finite_number(cost):
    with pytest.raises(ValueError, match="reset_cost"):
        ContinuingTask(gym.make("CartPole-v1"), reset_cost=cost)
