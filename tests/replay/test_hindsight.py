import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats

from rbtorch import Hindsight, TorchReplayBuffer

# The stored rewards here mark their rows, and are not those of any goal.
pytestmark = pytest.mark.filterwarnings("ignore:compute_reward does not give")


def distance(achieved, goal, info):
    return -np.abs(achieved - goal).sum(axis=-1)


def walk(positions, **more):
    """Steps from each position to the next, towards a goal that is never reached."""
    positions = np.asarray(positions, np.float32)[..., None]
    obs, next_obs = (
        {"achieved_goal": x, "desired_goal": 0 * x - 9} for x in (positions, positions + 1)
    )
    zeros = np.zeros(positions.shape[:-1])
    return {"obs": obs, "next_obs": next_obs, "reward": zeros - 99, "terminated": zeros > 0} | more


@pytest.mark.parametrize("strategy", ["future", "final", "episode"])
def test_goals_are_uniform_over_the_stored_part_of_a_long_interleaved_episode(strategy):
    hindsight = Hindsight(distance, strategy=strategy, share=1)
    buffer = TorchReplayBuffer(300, num_envs=3, hindsight=hindsight, seed=0)
    mask = np.random.default_rng(0).random((400, 3)) < 0.7
    buffer.extend(**walk(mask.cumsum(0) + np.array([0, 1000, 2000])), env_mask=mask)
    stored = buffer.get(range(buffer.written - 300, buffer.written))["next_obs"]["achieved_goal"]
    own = stored[stored // 1000 == 1]
    batches = [buffer.sample(300) for _ in range(200)]
    achieved = torch.cat([batch["next_obs"]["achieved_goal"] for batch in batches])
    goals = torch.cat([batch["obs"]["desired_goal"] for batch in batches])
    assert torch.equal(goals // 1000, achieved // 1000)
    values, counts = goals[
        achieved == own[-20] if strategy == "future" else achieved // 1000 == 1
    ].unique(return_counts=True)
    assert (
        values.tolist()
        == {"future": own[-20:], "final": own[-1:], "episode": own}[strategy].tolist()
    )
    assert len(counts) == 1 or stats.chisquare(counts).pvalue > 1e-3


def test_the_share_of_rows_is_relabelled_and_the_stored_rows_are_not():
    buffer = TorchReplayBuffer(4000, hindsight=Hindsight(distance), seed=0)
    buffer.extend(**walk(range(4000)))
    relabelled = int((buffer.sample(4000)["obs"]["desired_goal"] != -9).sum())
    assert stats.binomtest(relabelled, 4000, 0.8).pvalue > 1e-3
    assert (buffer.get(range(4000))["reward"] == -99).all()


class OneGoalAtATime(gym.Env):
    def compute_reward(self, achieved, goal, info):
        return -float(np.abs(achieved - goal).sum()) - info["cost"]

    def compute_terminated(self, achieved, goal, info):
        return bool(np.linalg.norm(achieved - goal) < 0.5)


def test_windows_end_at_the_new_goal_with_functions_that_take_one_row():
    hindsight = Hindsight.from_env(gym.Wrapper(OneGoalAtATime()), strategy="final", share=1)
    buffer = TorchReplayBuffer(4, n_step=3, gamma=0.5, hindsight=hindsight)
    buffer.extend(**walk([0, 1, 0, 1], info={"cost": [0.0, 0, 0, 8]}))
    with pytest.raises(ValueError, match="needs pad=True"):
        buffer.sample_sequences(1, 2)
    batch = buffer.sample(4)
    order = batch.ids.argsort()
    assert batch["reward"][order].tolist() == [-1, 0, -1 - 4, -8]
    assert batch["discount"][order].tolist() == [0.25, 0.5, 0.25, 0.5]
    assert batch["terminated"].all()


@pytest.mark.parametrize("batch_size", [1, 2, 3])
@pytest.mark.parametrize(
    "reward", [lambda a, g, _: -abs(a - g).sum(axis=1), lambda a, g, _: -sum(abs(a - g))]
)
def test_a_batch_as_long_as_a_goal_is_not_taken_for_one(reward, batch_size):
    buffer = TorchReplayBuffer(9, hindsight=Hindsight(reward, share=1), seed=0)
    row = walk(range(9))
    for name in ("obs", "next_obs"):
        row[name] = {key: value * [1, 10] for key, value in row[name].items()}
    buffer.extend(**row)
    batch = buffer.sample(batch_size)
    assert torch.equal(
        batch["reward"],
        -(batch["next_obs"]["achieved_goal"] - batch["obs"]["desired_goal"]).abs().sum(1).float(),
    )


def test_a_file_cannot_hold_hindsight_and_its_buffer_says_so(tmp_path):
    buffer = TorchReplayBuffer(4, hindsight=Hindsight(distance))
    buffer.extend(**walk(range(4)))
    buffer.save(tmp_path / "buffer")
    with pytest.warns(UserWarning, match="saved with hindsight"):
        TorchReplayBuffer.load(tmp_path / "buffer").sample(1)


def test_what_cannot_be_relabelled_is_refused():
    buffer = TorchReplayBuffer(4, hindsight=Hindsight(lambda a, g, info: a * [1, 1], share=1))
    with pytest.raises(ValueError, match="'achieved_goal' and 'desired_goal'"):
        buffer.add(obs=0, next_obs=1, reward=0, terminated=False)
    buffer.extend(**walk(range(4)))
    with pytest.raises(ValueError, match=r"must give numbers of shape \(3,\)"):
        buffer.sample(3)
    with pytest.raises(ValueError, match="has no compute_reward"):
        Hindsight.from_env(gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="strategy must be one of"):
        Hindsight(distance, strategy="random")
    with pytest.raises(TypeError, match="must be a Hindsight"):
        TorchReplayBuffer(4, hindsight=distance)
