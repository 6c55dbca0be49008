"""SB3 pickles our buffer and names our class, so those modules must keep resolving."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN

from rbtorch import samplers
from rbtorch.integrations.sb3 import ReplayBuffer

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


def small_model():
    return DQN(
        "MlpPolicy",
        "CartPole-v1",
        buffer_size=32,
        batch_size=8,
        learning_starts=10,
        policy_kwargs={"net_arch": [4]},
        replay_buffer_class=ReplayBuffer,
        replay_buffer_kwargs={"sampler": samplers.Reshuffle()},
        seed=0,
    )


def test_a_saved_replay_buffer_has_its_rows_sampler_and_monitor(tmp_path):
    model, then = small_model(), np.load(V1 / "sb3_buffer_expected.npz")
    (tmp_path / "buffer.pkl").write_bytes(gzip.decompress((V1 / "sb3_buffer.pkl.gz").read_bytes()))
    model.load_replay_buffer(tmp_path / "buffer.pkl")
    ours = model.replay_buffer
    assert (type(ours), type(ours.buffer.sampler)) == (ReplayBuffer, samplers.Reshuffle)
    assert (ours.size(), ours.buffer.written) == (32, 60)
    metrics = ours.monitor.metrics()
    for name in ("mean_age", "replay_ratio", "reuse"):
        assert metrics[f"replay/{name}"] == pytest.approx(then[name])
    for obs in then["next_batches"]:
        torch.testing.assert_close(ours.sample(8).observations, torch.from_numpy(obs))
    assert model.learn(20).replay_buffer.buffer.written == 80


def test_a_saved_model_builds_our_buffer_and_learns_on():
    model = DQN.load(V1 / "sb3_model.zip", env=small_model().get_env())
    assert type(model.replay_buffer) is ReplayBuffer
    assert type(model.replay_buffer.buffer.sampler) is samplers.Reshuffle
    assert model.learn(20, reset_num_timesteps=False).num_timesteps == 80
