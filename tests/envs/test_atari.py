from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from rbtorch import TorchReplayBuffer
from rbtorch.diagnostics.probes import Components
from rbtorch.envs import AtariLives
from rbtorch.training.config.build import make_env
from rbtorch.training.config.keys import parse_config
from rbtorch.training.environments.checked import CheckedEnv

pytest.importorskip("ale_py")
PRESET = "experiment=dqn_atari buffer.capacity=1000"


def play(lab, game, action):
    """A whole game's score, the emulator's own count of it, and the rewards of each episode."""
    env = CheckedEnv(make_env(parse_config(lab.config(f"{PRESET} env.id={game}")).env), game)
    step, points, episodes = env.unwrapped.step, [], []

    def counted(each):
        result = step(each)
        points.append(result[1])
        return result

    env.unwrapped.step = counted
    while not env.finished:
        obs, _ = env.reset(seed=0)
        assert (obs.shape, obs.dtype) == ((4, 84, 84), np.uint8)
        rewards, ended = [], False
        while not ended:
            _, reward, ended, _, _ = env.step(action)
            rewards.append(reward)
            assert len(rewards) < 1000, "the game is waiting for something"
        episodes.append(rewards)
    return env.finished[0][0], sum(points), episodes


def test_breakout_serves_each_of_its_five_balls_to_a_policy_that_never_fires(lab):
    score, points, episodes = play(lab, "ALE/Breakout-v5", action=0)
    assert (len(episodes), score) == (5, points)


def test_learning_sees_clipped_rewards_and_the_score_is_the_games_own(lab):
    score, points, episodes = play(lab, "ALE/SpaceInvaders-v5", action=1)
    rewards = np.concatenate(episodes)
    assert (len(episodes), set(rewards)) == (3, {0, 1})
    assert score == points >= 5 * rewards.sum()


def test_the_preset_stores_each_frame_once_and_resumes_exactly_in_processes(lab, caplog):
    run = f"{PRESET} env.id=ALE/Breakout-v5 env.num_envs=2 warmup=120 batch_size=2 eval.episodes=0"
    run += " agent.network.hidden=[4] agent.network.channels=[2,2,2]"
    lab.train("whole", f"{run} steps=160")
    lab.train("run", f"{run} steps=140 env.parallel=true")
    lab.resume("run", "steps=160")
    assert lab.weights("run") == lab.weights("whole")
    assert "never stopped" not in caplog.text
    [file] = Path("run/checkpoint").glob("buffer*")
    assert file.stat().st_size < 1.2 * 160 * 84 * 84
    assert TorchReplayBuffer.load(file).get(range(160))["terminated"].sum() > 1


def test_the_monitor_reads_an_image_of_bytes_as_it_does_one_of_floats():
    images = np.random.default_rng(0).integers(256, size=(3, 4, 84, 84), dtype=np.uint8)
    floats = images.astype(np.float32)
    np.testing.assert_array_equal(Components(images)(images), Components(floats)(floats))


def test_another_kind_of_environment_is_refused():
    with pytest.raises(ValueError, match="needs an Atari game"):
        AtariLives(gym.make("CartPole-v1"))
