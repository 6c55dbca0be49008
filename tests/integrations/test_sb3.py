"""Against the real Stable-Baselines3: its algorithms, and its own buffers as the reference."""

import csv

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3 import DQN, SAC, TD3
from stable_baselines3.common import buffers, logger
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from rbtorch import samplers
from rbtorch.integrations.sb3 import MonitorCallback, ReplayBuffer


def small():
    return {"learning_starts": 20, "batch_size": 8, "policy_kwargs": {"net_arch": [8]}, "seed": 0}


def dict_cartpole():
    env = gym.make("CartPole-v1", max_episode_steps=14)
    space = spaces.Dict(state=env.observation_space, side=spaces.Discrete(2))
    return gym.wrappers.TransformObservation(
        env, lambda obs: {"state": obs, "side": int(obs[0] > 0)}, space
    )


ENVS = {
    "box": lambda: gym.make("CartPole-v1", max_episode_steps=14),
    "continuous": lambda: gym.make("Pendulum-v1", max_episode_steps=7),
    "discrete": lambda: gym.make("FrozenLake-v1", max_episode_steps=5),
    "dict": dict_cartpole,
}


class EveryRow(samplers.Sampler):
    def draw(self, fill, batch_size, rng):
        return np.arange(fill.size)


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize(
    ("task", "normalise", "options"),
    [
        ("box", False, {}),
        ("box", False, {"handle_timeout_termination": False}),
        ("box", False, {"n_steps": 3, "gamma": 0.9}),
        ("continuous", True, {}),
        ("continuous", True, {"n_steps": 3, "gamma": 0.9}),
        ("discrete", False, {}),
        ("dict", False, {}),
        ("dict", True, {}),
    ],
)
def test_batches_equal_those_of_sb3s_own_buffer(task, normalise, options, n_envs, monkeypatch):
    env = make_vec_env(ENVS[task], n_envs, seed=0)
    normaliser = None
    if normalise:
        keys = ["state"] if task == "dict" else None
        env = normaliser = VecNormalize(env, clip_reward=0.4, norm_obs_keys=keys)
    reference = buffers.DictReplayBuffer if task == "dict" else buffers.ReplayBuffer
    reference = buffers.NStepReplayBuffer if "n_steps" in options else reference
    arguments = (40 * n_envs + 1, env.observation_space, env.action_space, "cpu", n_envs)
    theirs = reference(*arguments, **options)
    ours = ReplayBuffer(*arguments, sampler=EveryRow(), **options)

    # SB3's own loop feeds both, so they see what it really passes.
    algorithm, policy = SAC if task == "continuous" else DQN, "MlpPolicy"
    model = algorithm("MultiInputPolicy" if task == "dict" else policy, env, buffer_size=1, seed=0)
    model.learning_starts, model.gamma = 10**6, ours.gamma
    model.replay_buffer.add = lambda *step: (ours.add(*step), theirs.add(*step))
    model.learn(68 * n_envs)

    assert (ours.size(), ours.pos, ours.full) == (theirs.size(), theirs.pos, theirs.full)
    batch = ours.sample(1, normaliser)
    ids = ours.buffer.written - 1 - np.arange(len(ours.buffer))
    monkeypatch.setattr(np.random, "randint", lambda *args, **kwargs: ids % n_envs)
    expected = theirs._get_samples(ids // n_envs % theirs.buffer_size, normaliser)
    assert type(batch) is type(expected)
    torch.testing.assert_close(batch._asdict(), expected._asdict())
    by_place = ours._get_samples(ids // n_envs % theirs.buffer_size, normaliser)
    torch.testing.assert_close(by_place._asdict(), expected._asdict())


@pytest.mark.parametrize(
    ("algorithm", "task", "options"),
    [
        (DQN, "dict", {"sampler": samplers.Stratified(), "n_steps": 3, "gamma": 0.99}),
        (SAC, "continuous", {"sampler": samplers.Reshuffle(), "deduplicate": True}),
        (TD3, "continuous", {"sampler": samplers.Recency(50)}),
    ],
)
def test_the_algorithms_train_and_follow_their_seed(algorithm, task, options):
    def weights(steps):
        model = algorithm(
            "MultiInputPolicy" if task == "dict" else "MlpPolicy",
            make_vec_env(ENVS[task], 2),
            buffer_size=50,
            replay_buffer_class=ReplayBuffer,
            replay_buffer_kwargs=options,
            **small(),
        )
        return model.learn(steps).policy.parameters_to_vector()

    trained = weights(80)
    assert np.array_equal(trained, weights(80))
    assert not np.array_equal(trained, weights(2))


def test_sb3s_own_save_and_load_keep_rows_sampler_and_monitor(tmp_path):
    model = DQN(
        "MlpPolicy",
        ENVS["box"](),
        buffer_size=50,
        replay_buffer_class=ReplayBuffer,
        replay_buffer_kwargs={"sampler": samplers.Reshuffle()},
        **small(),
    ).learn(80)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = DQN.load(tmp_path / "model", ENVS["box"]())
    loaded.load_replay_buffer(tmp_path / "buffer")

    before, after = model.replay_buffer, loaded.replay_buffer
    torch.testing.assert_close(after.sample(8)._asdict(), before.sample(8)._asdict())
    assert after.monitor.metrics() == pytest.approx(before.monitor.metrics())
    loaded.learn(20, reset_num_timesteps=False)
    assert after.monitor.to_dict()["buffer"]["rows"] == 100
    after.device = torch.device("meta")
    assert after.sample(2).observations.is_meta


def test_the_callback_reaches_sb3s_logger(tmp_path, capsys):
    model = DQN(
        "MlpPolicy",
        ENVS["box"](),
        buffer_size=20,
        replay_buffer_class=ReplayBuffer,
        exploration_final_eps=1.0,
        **small(),
    )
    model.set_logger(logger.configure(str(tmp_path), ["stdout", "csv"]))
    model.learn(3000, callback=MonitorCallback(log_every=500))
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["replay/mean_age"]]
    assert len(rows) >= 6
    assert float(rows[-1]["replay/mean_age"]) == pytest.approx(9.5, abs=0.3)
    # Random actions are independent, so a batch of 8 is worth 8.
    assert float(rows[-1]["replay/action/effective_batch_size"]) == pytest.approx(8, rel=0.2)
    assert "action/effective_batch_size" in capsys.readouterr().out


def test_cleanrls_call_works_with_a_dict_of_infos():
    space = spaces.Discrete(3)
    buffer = ReplayBuffer(10, space, space, "cpu", handle_timeout_termination=False)
    buffer.add(np.array([0]), np.array([1]), np.array([2]), np.array([0.5]), np.array([True]), {})
    assert [each.item() for each in buffer.sample(1)[:5]] == [0, 2, 1, 1, 0.5]


def test_the_callback_names_a_buffer_that_is_not_ours():
    with pytest.raises(ValueError, match="needs replay_buffer_class"):
        DQN("MlpPolicy", ENVS["box"](), buffer_size=10).learn(1, callback=MonitorCallback())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": samplers.Prioritized()}, "never updates priorities"),
        ({"n_steps": 3}, "needs the algorithm's gamma"),
        ({"optimize_memory_usage": True}, "deduplicate"),
    ],
)
def test_what_cannot_work_under_sb3_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ReplayBuffer(10, spaces.Discrete(2), spaces.Discrete(2), **options)
