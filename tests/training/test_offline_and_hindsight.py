"""Offline data, hindsight and a change of capacity or sampler, in whole runs."""

import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch import Hindsight, TorchReplayBuffer, samplers
from rbtorch.diagnostics import advise
from rbtorch.training import load_config, train
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

TINY = "agent.network.hidden=[8] batch_size=8 warmup=20"
PENDULUM = f"agent=sac env=gym env.id=Pendulum-v1 {TINY}"
CARTPOLE = f"agent=dqn env=gym env.id=CartPole-v1 {TINY}"
EXAMPLE = Path(__file__).parents[2] / "examples" / "offline"


class Reach(gym.Env):
    """A point on a line that is pushed towards a goal."""

    observation_space = gym.spaces.Dict(
        {name: gym.spaces.Box(-9, 9, (1,)) for name in ("achieved_goal", "desired_goal")}
    )
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(1, np.float32)
        return self.observe(), {}

    def step(self, action):
        self.place = self.place + action
        return self.observe(), float(self.compute_reward(self.place, 8, {})), False, False, {}

    def observe(self):
        return {"achieved_goal": self.place, "desired_goal": np.float32([8])}

    def compute_reward(self, achieved, desired, info):
        return (np.abs(achieved - desired).max(axis=-1) < 0.01) - 1.0


gym.register("Reach-v0", Reach, max_episode_steps=5)


def batches_of(lab, overrides, steps=60):
    trainer, seen = Trainer(parse_config(lab.config(overrides))), []
    update = trainer.agent.update
    trainer.agent.update = lambda batch: seen.append(batch) or update(batch)
    train_alone(trainer, steps)
    return seen


def saved_buffer(path, **changes):
    """Two environments' steps, whose rewards of 100 and 200 no real step earns."""
    buffer = TorchReplayBuffer(40, num_envs=2, n_step=7, gamma=0.1)
    for step in range(25):
        obs = np.full((2, 4), step / 100)
        row = {"obs": obs, "action": [0, 1], "reward": [100, 200], "next_obs": obs + 0.01}
        buffer.add(**row | {"done": [False, False]} | changes)
    buffer.save(path)


def test_a_saved_buffer_is_its_share_of_each_batch_and_is_read_as_the_run_reads(lab):
    saved_buffer("old.safetensors")
    settings = "offline.data=old.safetensors offline.share=0.25 buffer.n_step=2 agent.gamma=0.5"
    rewards = torch.stack([batch["reward"] for batch in batches_of(lab, f"{CARTPOLE} {settings}")])
    assert set(rewards[:, :6].flatten().tolist()) <= {1, 1.5}
    assert {150, 300} <= set(rewards[:, 6:].flatten().tolist()) <= {100, 150, 200, 300}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"action": [0, 2]}, "'action' has the value 2"),
        ({"action": [0, 0.5]}, "'action' has the value 0.5"),
        ({"obs": np.zeros((2, 3))}, "'obs' has shape"),
        ({"reward": [0, np.nan]}, "'reward' holds NaN"),
    ],
)
def test_data_that_does_not_fit_is_refused_before_anything_is_written(lab, changes, words):
    saved_buffer("old.safetensors", **changes)
    with pytest.raises(ValueError, match=f"does not fit this run.*{words}"):
        lab.train("run", f"{CARTPOLE} steps=30 offline.data=old.safetensors")
    assert not Path("run").exists()


def d4rl_arrays():
    """Three episodes: one terminates, one runs out of time, and the recording cuts one short."""
    steps = np.arange(9)
    return {
        "observations": np.repeat(steps[:, None] / 8, 4, 1),
        "actions": steps % 2,
        "rewards": 100.0 + steps,
        "terminals": (steps == 2) * 1.0,
        "timeouts": steps == 5,
        "infos/qpos": np.zeros(3),
    }


@pytest.mark.parametrize("names", ["D4RL's", "ours", "no next observations"])
def test_a_npz_file_trains(lab, names):
    arrays = d4rl_arrays()
    returns = {0: 150.5, 1: 152, 2: 102, 3: 155, 4: 104, 6: 159.5, 7: 107}
    if names != "no next observations":
        arrays["next_observations"] = arrays["observations"] + 1 / 8
        returns |= {4: 156.5, 5: 105, 7: 161, 8: 108}
    if names == "ours":
        ours = ["obs", "action", "reward", "terminated", "truncated", "seed", "next_obs"]
        arrays = dict(zip(ours, arrays.values(), strict=True))
    np.savez("old.npz", **arrays)
    settings = "offline.data=old.npz offline.share=1 buffer.n_step=2 agent.gamma=0.5"
    found = {}
    for batch in batches_of(lab, f"{CARTPOLE} {settings}", steps=30):
        steps = (8 * batch["obs"][:, 0]).long().tolist()
        found |= dict(zip(steps, batch["reward"].tolist(), strict=True))
        assert batch["terminated"].tolist() == [step in (1, 2) for step in steps]
    assert found == returns


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rewards": np.ones(8)}, "one row for each transition, but obs has 9, action has 9, rew"),
        ({"rewards": None}, "it has no 'reward' or 'rewards'"),
        ({"obs": np.zeros((9, 4))}, "'obs' under two names"),
        ({"observations": np.array([{}] * 9)}, "must hold numbers, not object"),
        ({"actions": np.full(9, 2)}, "'action' has the value 2"),
    ],
)
def test_a_npz_file_that_cannot_train_says_why(lab, changes, words):
    arrays = d4rl_arrays() | changes
    np.savez("old.npz", **{name: each for name, each in arrays.items() if each is not None})
    with pytest.raises(ValueError, match=f"old.npz.*{words}"):
        lab.train("run", f"{CARTPOLE} steps=30 offline.data=old.npz")


def test_a_recorded_minari_dataset_trains_resumes_exactly_and_gives_advice(lab, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("datasets").resolve()))
    lab.train("teacher", f"{PENDULUM} steps=22")
    for name, episodes in (("a-v0", "2"), ("b-v0", "1")):
        monkeypatch.setattr(sys, "argv", ["", "teacher", name, "--episodes", episodes])
        runpy.run_path(str(EXAMPLE / "record_minari.py"))
    settings = f"{PENDULUM} offline.data=a-v0 sampler=prioritized monitor.enabled=true"
    lab.train("whole", f"{settings} steps=50")
    lab.train("stopped", f"{settings} steps=33")
    with pytest.raises(ValueError, match="not the data that the run began with"):
        lab.resume("stopped", "steps=50 offline.data=b-v0")
    lab.resume("stopped", "steps=50")
    assert lab.weights("stopped") == lab.weights("whole")
    with pytest.raises(ValueError, match="does not fit"):
        lab.train("other", f"{CARTPOLE} offline.data=a-v0")
    example = f"experiment=sac_offline_pendulum offline.data=a-v0 steps=129 {lab.quiet}"
    assert train(load_config(example, config_dir=EXAMPLE), folder="example")["updates"] == 16
    assert advise("a-v0").steps == advise("datasets/a-v0").steps == 400


@pytest.mark.parametrize(
    "settings",
    [
        "agent=dqn env.id=rbtorch/BitFlipping-v0 buffer.hindsight=final buffer.n_step=3",
        "agent=sac env.id=Reach-v0 buffer.hindsight=true env.num_envs=2",
        "agent=td3 env.id=Reach-v0 buffer.hindsight=episode sampler=prioritized",
    ],
)
def test_hindsight_finds_rewards_and_resumes_exactly(lab, settings):
    settings = f"env=gym {settings} {TINY} monitor.enabled=true"
    for hindsight, has_rewards in (("", True), ("buffer.hindsight=null", False)):
        batches = batches_of(lab, f"{settings} {hindsight}")
        assert any((batch["reward"] == 0).any() for batch in batches) == has_rewards
    lab.train("whole", f"{settings} steps=50")
    lab.train("stopped", f"{settings} steps=34")
    lab.resume("stopped", "steps=50")
    assert lab.weights("stopped") == lab.weights("whole")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("env.id=Pendulum-v1", "needs a goal environment"),
        ("env.id=Reach-v0 env.continuing=true", "beneath ContinuingTask"),
    ],
)
def test_hindsight_is_refused_where_it_cannot_be_right(lab, settings, words):
    with pytest.raises(ValueError, match=words):
        lab.train("run", f"agent=sac env=gym {settings} buffer.hindsight=future")


def test_a_resumed_or_forked_run_may_change_its_capacity_and_sampler(lab):
    settings = f"{CARTPOLE} buffer.capacity=40 monitor.enabled=true"
    lab.train("a", f"{settings} steps=60")
    with pytest.raises(ValueError, match="holds a run with other settings"):
        lab.train("a", f"{settings} steps=70 buffer.capacity=16")
    assert (
        lab.command("resume=a steps=70 buffer.capacity=1000 sampler=recency hydra.run.dir=b") == 0
    )
    lab.resume("a", "steps=70 buffer.capacity=16")

    small, large = (
        TorchReplayBuffer.load(f"{run}/checkpoint/buffer-70.safetensors") for run in "ab"
    )
    assert (len(small), len(large), type(large.sampler)) == (16, 50, samplers.Recency)
    assert [lab.metrics(run)[-1]["replay/fill"] for run in "ab"] == [16, 50]


def test_a_saved_done_is_no_termination_where_it_was_a_time_limit(lab):
    saved_buffer("old.safetensors", done=[True, True], truncated=[True, False])
    for batch in batches_of(lab, f"{CARTPOLE} offline.data=old.safetensors offline.share=1"):
        assert batch["terminated"].tolist() == (batch["reward"] == 200).tolist()


def test_actions_that_sb3_has_scaled_get_a_warning(lab):
    obs = np.zeros((2, 3))
    saved_buffer("old.safetensors", obs=obs, next_obs=obs, action=[[-1.0], [0.9]])
    with pytest.warns(UserWarning, match="Stable-Baselines3 stored them"):
        batches_of(lab, f"{PENDULUM} offline.data=old.safetensors", steps=1)


def test_hindsight_warns_of_rewards_that_its_function_does_not_give():
    buffer = TorchReplayBuffer(50, hindsight=Hindsight.from_env(env := Reach()), seed=0)
    obs, _ = env.reset()
    for _ in range(10):
        next_obs, reward, *_ = env.step(np.float32([0.1]))
        buffer.add(obs=obs, reward=10 * reward + 10, next_obs=(obs := next_obs), terminated=False)
    with pytest.warns(UserWarning, match="does not give the stored rewards"):
        buffer.sample(8)
