import gc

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
    with pytest.raises(ValueError, match=r"must give numbers of shape \(\) for each goal"):
        buffer.sample(3)
    with pytest.raises(ValueError, match="has no compute_reward"):
        Hindsight.from_env(gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="strategy must be one of"):
        Hindsight(distance, strategy="random")
    with pytest.raises(TypeError, match="must be a Hindsight"):
        TorchReplayBuffer(4, hindsight=distance)


def played(reward, steps=200, dtypes=None, **options):
    """A buffer of one random walk in a plane, and its rewards' parts that no goal explains."""
    rng = np.random.default_rng(0)
    places = 20 + 3 * np.sin(rng.normal(0, 0.15, (steps + 1, 2)).cumsum(0))
    goals = np.broadcast_to(places[50], (steps, 2))
    costs = np.where(rng.random(steps) < 0.1, -5.0, 0) * options.pop("crashes", 0)
    costs -= rng.random(steps) * options.pop("effort", 0)
    rewards = [reward(places[i + 1].copy(), goals[i], {}) for i in range(steps)] + costs
    hindsight = Hindsight(reward, share=1)
    buffer = TorchReplayBuffer(steps, hindsight=hindsight, seed=0, dtypes=dtypes, **options)
    obs, next_obs = ({"achieved_goal": x, "desired_goal": goals} for x in (places[:-1], places[1:]))
    buffer.extend(obs=obs, next_obs=next_obs, reward=rewards, terminated=np.zeros(steps, bool))
    return buffer, costs


def row_by_row(reward, batch):
    pairs = zip(batch["next_obs"]["achieved_goal"], batch["obs"]["desired_goal"], strict=True)
    return np.array([reward(a.numpy().copy(), goal.numpy(), {}) for a, goal in pairs])


def sparse(achieved, goal, info):
    return (np.linalg.norm(achieved - goal, axis=-1) < 2) - 1.0


@pytest.mark.parametrize("cost", [{"crashes": 1}, {"effort": 0.3}, {"effort": 0.001}])
@pytest.mark.parametrize("reward", [sparse, distance])
def test_the_part_of_a_reward_that_no_goal_explains_is_kept(reward, cost):
    buffer, costs = played(reward, **cost)
    batch = buffer.sample(200)
    expected = row_by_row(reward, batch) + costs[batch.ids]
    np.testing.assert_allclose(batch["reward"], expected, atol=2e-5)


def test_it_follows_transitions_that_are_updated_or_replaced():
    buffer, costs = played(sparse)
    buffer.sample(200)
    buffer.update([7], reward=buffer.get([7])["reward"] - 3)
    again = dict(buffer.get(range(5)))
    buffer.extend(**again | {"reward": again["reward"] - 2})
    costs[:5], costs[7] = -2, -3
    batch = buffer.sample(200)
    np.testing.assert_allclose(batch["reward"], row_by_row(sparse, batch) + costs[batch.ids % 200])


def test_it_is_kept_at_each_step_of_a_window():
    (plain, _), (costly, costs) = (played(sparse, crashes=x, n_step=2, gamma=0.5) for x in (0, 1))
    batch = costly.sample(200)
    expected = (costs + 0.5 * np.append(costs[1:], 0))[batch.ids]
    np.testing.assert_allclose(batch["reward"] - plain.sample(200)["reward"], expected)


def test_rounding_a_goal_across_the_threshold_is_not_taken_for_a_penalty():
    halves = {"obs": torch.bfloat16, "next_obs": torch.bfloat16}
    buffer, _ = played(sparse, 3000, halves)
    stored = buffer.get(range(3000))
    rounded = (each.float().numpy() for each in stored["next_obs"].values())
    assert (sparse(*rounded, {}) != stored["reward"].numpy()).any()
    assert buffer.sample(3000)["reward"].unique().tolist() == [-1, 0]


def in_place(achieved, goal, info):
    achieved -= goal
    return -np.abs(achieved).sum(axis=-1)


@pytest.mark.parametrize(
    "reward",
    [
        lambda a, g, _: np.where(np.abs(a - g).max() < 0.5, 1.0, -np.linalg.norm(a - g, axis=-1)),
        lambda a, g, _: -np.linalg.norm(a - g, axis=-1) + 10 * np.all(a == g),
        lambda a, g, _: -np.linalg.norm(a - g, axis=-1) / (1 + np.linalg.norm(g)),
        in_place,
    ],
)
def test_a_function_for_one_transition_gives_its_own_values(reward):
    buffer, _ = played(reward)
    for size in [1] * 4 + [8] * 40:
        batch = buffer.sample(size)
        np.testing.assert_allclose(batch["reward"], row_by_row(reward, batch), atol=1e-9)


def test_a_function_for_batches_is_seldom_called_for_one_transition():
    calls = []
    buffer, _ = played(lambda *arguments: calls.append(1) or sparse(*arguments))
    for _ in range(32):
        buffer.sample(64)
    calls.clear()
    buffer.sample(64)
    assert len(calls) <= 4


class Maze(gym.Env):
    """As Gymnasium-Robotics' AntMaze-v3, it draws a new goal when it is told of a success."""

    def __init__(self):
        self.goal, self.sites, self.config = 0.0, np.zeros(1), {"prize": 1}
        self.simulator, self.np_random = [Simulator()], np.random.default_rng(0)

    def compute_reward(self, achieved, goal, info):
        return distance(achieved, goal, info) * self.config["prize"] * len(self.simulator)

    def compute_terminated(self, achieved, goal, info):
        if np.linalg.norm(achieved - goal) < 0.5:
            self.move_goal()
        return False

    def move_goal(self):
        self.sites[0] = self.goal = self.np_random.random()


class Simulator:
    closed = 0

    def __del__(self):
        Simulator.closed += 1


class Relay(gym.Wrapper):
    def compute_terminated(self, *arguments):
        return self.unwrapped.compute_terminated(*arguments)


class SubMaze(Maze):
    def compute_terminated(self, *arguments):
        return super().compute_terminated(*arguments)


@pytest.mark.parametrize("make", [Maze, SubMaze, lambda: Relay(Maze())])
def test_relabelling_reads_the_environment_as_it_is_and_leaves_it_so(make):
    maze = (env := make()).unwrapped
    buffer = TorchReplayBuffer(9, hindsight=Hindsight.from_env(env, strategy="final", share=1))
    buffer.extend(**walk(range(9)))
    gc.collect()
    closed = Simulator.closed
    for prize in (1, 3):
        maze.config["prize"] = prize
        assert buffer.sample(9)["reward"].min() == -8 * prize
    assert (maze.goal, maze.sites[0], Simulator.closed) == (0, 0, closed)
    assert maze.np_random.random() == np.random.default_rng(0).random()


def test_an_info_that_was_not_stored_is_explained():
    buffer = TorchReplayBuffer(4, hindsight=Hindsight.from_env(OneGoalAtATime(), share=1))
    buffer.extend(**walk(range(4)))
    with pytest.raises(ValueError, match=r"no key 'cost'.*info\.get\('cost', 0\)"):
        buffer.sample(4)
