"""n-step windows, sequences and deduplicated frames at the edges of episodes and of the ring."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from rbtorch import TorchReplayBuffer, samplers

pytestmark = pytest.mark.usefixtures("any_path")


def add(buffer, obs, reward=0.0, terminated=False, truncated=False):
    flags = {"terminated": terminated, "truncated": truncated}
    buffer.add(obs=obs, reward=reward, next_obs=obs + 1, **flags)


def test_a_window_stops_at_a_truncation_and_still_bootstraps():
    buffer = TorchReplayBuffer(8, n_step=3, gamma=0.5)
    add(buffer, 0, reward=1)
    add(buffer, 1, reward=1, truncated=True)
    add(buffer, 10, reward=100)
    batch = buffer.get([0])
    assert {name: value.item() for name, value in batch.items()} == {
        "obs": 0,
        "reward": 1.5,
        "next_obs": 2,
        "terminated": False,
        "truncated": True,
        "discount": 0.25,
    }
    assert batch.steps.item() == 2


def test_a_window_stops_at_the_write_head():
    buffer = TorchReplayBuffer(4, n_step=3, gamma=0.5)
    for step in range(6):
        add(buffer, step, reward=step)
    batch = buffer.get([2, 3, 4, 5])
    assert batch["reward"].tolist() == [2 + 1.5 + 1, 3 + 2 + 1.25, 4 + 2.5, 5]
    assert batch["discount"].tolist() == [0.125, 0.125, 0.25, 0.5]
    assert batch["next_obs"].tolist() == [5, 6, 6, 6]


def test_a_reward_beyond_the_window_cannot_spoil_it():
    buffer = TorchReplayBuffer(4, n_step=2)
    add(buffer, 0, reward=1, terminated=True)
    add(buffer, 5, reward=float("inf"))
    assert buffer.get([0])["reward"].item() == 1


def test_vector_rewards_are_summed_apart():
    buffer = TorchReplayBuffer(4, n_step=2, gamma=0.5)
    buffer.extend(reward=[[1, 10], [2, 20]], done=[False, False])
    assert buffer.get([0, 1])["reward"].tolist() == [[2, 20], [2, 20]]


def test_sequences_after_wrap_around_stay_in_one_episode():
    buffer = TorchReplayBuffer(1000, seed=0)
    time = np.arange(2500)
    buffer.extend(step=time % 999, episode=time // 999, truncated=time % 999 == 998)
    batch = buffer.sample_sequences(1000, 4)
    # 1,000 rows in two episodes: each loses three of its starts.
    assert batch["step"].shape == (994, 4)
    assert (batch["step"].diff() == 1).all()
    assert (batch["episode"].diff() == 0).all()


@pytest.mark.parametrize("sampler", [samplers.Uniform(), samplers.Uniform(replacement=True)])
def test_every_whole_sequence_is_equally_likely(sampler):
    buffer = TorchReplayBuffer(12, sampler=sampler, seed=0)
    buffer.extend(done=np.isin(np.arange(12), [1, 5]))
    starts = np.concatenate([buffer.sample_sequences(2, 3).ids[:, 0] for _ in range(600)])
    values, counts = np.unique(starts, return_counts=True)
    assert values.tolist() == [2, 3, 6, 7, 8, 9]
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_rare_whole_sequence_is_found():
    buffer = TorchReplayBuffer(50_000, seed=0)
    buffer.extend(done=~np.isin(np.arange(50_000), [70, 71]))
    assert buffer.sample_sequences(1, 3).ids.tolist() == [[70, 71, 72]]


def test_deduplication_keeps_the_final_observation():
    buffer = TorchReplayBuffer(8, deduplicate=True)
    add(buffer, 3.0)
    add(buffer, 4.0, truncated=True)
    add(buffer, 0.0)
    assert buffer.get([0, 1, 2])["next_obs"].tolist() == [4, 5, 1]


@pytest.mark.parametrize("padding", ["reset", "zero"])
@pytest.mark.parametrize("episode_steps", [2, 50])
def test_gymnasium_frame_stacks_read_as_written(padding, episode_steps):
    env = gym.make("CartPole-v1", max_episode_steps=episode_steps)
    env = gym.wrappers.FrameStackObservation(env, 4, padding_type=padding)
    env.action_space.seed(0)
    buffer, rows = TorchReplayBuffer(60, deduplicate=True, frame_stack=4), []
    obs, _ = env.reset(seed=0)
    for _ in range(200):
        next_obs, _, terminated, truncated, _ = env.step(env.action_space.sample())
        buffer.add(obs=obs, next_obs=next_obs)
        rows.append((obs, next_obs))
        obs = env.reset()[0] if terminated or truncated else next_obs
    batch = buffer.get(range(140, 200))
    np.testing.assert_array_equal(np.stack([batch["obs"], batch["next_obs"]], axis=1), rows[140:])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"state": np.zeros(4)}, "needs the fields 'obs' and 'next_obs'"),
        ({"obs": np.zeros(4), "next_obs": np.zeros(3)}, "needs a next_obs like 'obs'"),
        ({"obs": np.zeros((9, 4)), "next_obs": np.zeros((9, 4))}, "first axis has that length"),
    ],
)
def test_rows_that_cannot_be_deduplicated_are_refused(row, message):
    with pytest.raises(ValueError, match=message):
        TorchReplayBuffer(8, deduplicate=True, frame_stack=4).add(**row)
