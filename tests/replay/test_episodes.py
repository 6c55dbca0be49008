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
    buffer.extend(reward=[[1, 10], [2, 20]], next_obs=[1, 2], done=[False, False])
    assert buffer.get([0, 1])["reward"].tolist() == [[2, 20], [2, 20]]


@pytest.mark.parametrize("name", ["next_obs", "obs_next", "next"])
def test_any_name_for_the_next_observation_comes_from_the_last_row(name):
    buffer = TorchReplayBuffer(4, n_step=2)
    buffer.extend(**{name: [1, 2]}, reward=[[0], [0]], done=[False, False])
    batch = buffer.get([0])
    assert (batch[name].item(), batch["discount"].shape) == (2, batch["reward"].shape)


def test_names_that_would_give_wrong_windows_do_not_pass_in_silence():
    with pytest.raises(ValueError, match="'next_obs'"):
        TorchReplayBuffer(4, n_step=2).add(obs=0, obs2=1, reward=0, done=False)
    buffer = TorchReplayBuffer(4)
    buffer.extend(dones=[False, True, False])
    with pytest.warns(UserWarning, match="all rows count as one episode"):
        buffer.sample_sequences(1, 2)


@pytest.mark.parametrize("unused_priority", [1, 100, 1e9])
def test_sequences_follow_their_priorities_whatever_other_rows_have(unused_priority):
    buffer = TorchReplayBuffer(10, sampler=samplers.Prioritized(alpha=1), seed=0)
    buffer.extend(done=np.arange(10) % 5 == 4)
    buffer.update_priorities(range(10), [unused_priority] * 10)
    buffer.update_priorities([3, 4, 8, 9], [1, 2, 3, 4])
    newest = np.concatenate([buffer.sample_sequences(20, 4).ids[:, -1] for _ in range(50)])
    counts = np.unique(newest, return_counts=True)[1]
    assert stats.chisquare(counts, [100, 200, 300, 400]).pvalue > 1e-3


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


@pytest.mark.parametrize("name", ["terminal", "dones", "terminations"])
def test_an_end_flag_of_another_name_gets_a_warning(name):
    row = {"obs": 0.0, "reward": 1.0, "next_obs": 1.0, "truncated": False, name: True}
    with pytest.warns(UserWarning, match=f"neither stop at '{name}'"):
        TorchReplayBuffer(10, n_step=3).add(**row)
