"""Minari datasets, and mixtures of buffers."""

import json
import tracemalloc
from inspect import signature

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch import Mixture, TorchReplayBuffer, samplers

minari, h5py = pytest.importorskip("minari"), pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")

OBS, ACTION = spaces.Box(0, 100, (2,), np.float64), spaces.Discrete(3)


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(episodes, observation_space=OBS, action_space=ACTION):
        buffers = [minari.data_collector.EpisodeBuffer(**each) for each in episodes]
        known = {"observation_space": observation_space, "action_space": action_space}
        return minari.create_dataset_from_buffers("test/set-v0", buffers, **known)

    return record


def episode(start, steps, terminated=False, width=2):
    return {
        "observations": np.arange(start, start + steps + 1.0)[:, None].repeat(width, 1),
        "actions": np.arange(steps) % 3,
        "rewards": np.ones(steps),
        "terminations": (np.arange(steps) == steps - 1) & terminated,
        "truncations": np.zeros(steps, bool),
    }


def test_episodes_keep_their_ends_and_final_observations(record, tmp_path):
    dataset = record([episode(0, 3, terminated=True), episode(3, 2)])
    for source in (dataset, "test/set-v0", tmp_path / "test/set-v0"):
        batch = TorchReplayBuffer.from_minari(source, n_step=2, deduplicate=True).get(range(5))
        assert batch["next_obs"][:, 0].tolist() == [2, 3, 3, 5, 5]
        assert batch["terminated"].tolist() == [False, True, True, False, False]
        assert batch["truncated"].tolist() == [False, False, False, True, True]
    narrow = spaces.Box(0, 5, (2,), np.float32)
    newest = TorchReplayBuffer.from_minari(dataset, capacity=2, observation_space=narrow)
    torch.testing.assert_close(newest.get([3, 4])["obs"][:, 0], torch.tensor([3.0, 4]))


def test_a_recording_of_a_real_environment_reads_as_it_was_played(record):
    env, played, episodes = gym.make("Blackjack-v1"), [], []
    for seed in range(5):
        seen, rewards, ended = [env.reset(seed=seed)[0]], [], False
        while not ended:
            next_obs, reward, ended, *_ = env.step(1)
            played.append([*seen[-1], *next_obs, reward, ended])
            seen.append(next_obs), rewards.append(reward)
        own = {"observations": tuple(np.array(seen).T), "rewards": rewards}
        episodes.append(episode(0, len(rewards), True) | own | {"actions": [1] * len(rewards)})
    known = {"observation_space": env.observation_space, "action_space": env.action_space}
    dataset = record(episodes, **known)
    buffer = TorchReplayBuffer.from_minari(dataset, sampler=samplers.Prioritized(), **known)
    batch = buffer.get(range(len(buffer)))
    columns = [*batch["obs"], *batch["next_obs"], batch["reward"], batch["terminated"]]
    assert torch.stack(columns, 1).tolist() == played
    assert len(buffer.sample(200).ids.unique()) == len(played)


def test_loading_holds_about_one_episode(record, tmp_path):
    dataset = record([episode(0, 50, width=2000)] * 30, spaces.Box(0, 99, (2000,), np.float64))
    tracemalloc.start()
    buffer = TorchReplayBuffer.from_minari(dataset, memmap_dir=tmp_path / "rows")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < buffer.nbytes / 8


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("observations", np.zeros((2, 2)), r"'obs' has shape \(2, 2\), not \(3, 2\)"),
        ("rewards", [0, np.nan], "'reward' holds NaN"),
        ("actions", [0, 3], "'action' has the value 3"),
        ("actions", [0, 0.5], "'action' has the value 0.5"),
        ("terminations", None, "terminations"),
    ],
)
def test_a_damaged_episode_is_refused_and_the_sampler_left_free(record, name, values, message):
    dataset, sampler = record([episode(0, 3), episode(5, 2)]), samplers.Prioritized()
    with h5py.File(dataset.storage.data_path / "main_data.hdf5", "a") as file:
        del file["episode_1"][name]
        if values is not None:
            file["episode_1"][name] = values
    with pytest.raises(ValueError, match=f"in episode 1, is damaged: .*{message}"):
        TorchReplayBuffer.from_minari(dataset, sampler=sampler)
    TorchReplayBuffer(4, sampler=sampler)


def test_damaged_or_missing_files_are_refused(record):
    folder = record([episode(0, 3)]).storage.data_path
    metadata, data = folder / "metadata.json", folder / "main_data.hdf5"
    whole = json.loads(metadata.read_text())
    without_spaces = {key: value for key, value in whole.items() if key != "action_space"}
    for text, message in [
        (json.dumps(whole | {"total_steps": 9}), "claims 9 steps but has 3"),
        (json.dumps(without_spaces), "does not record its spaces"),
        ("{", "is damaged"),
        (json.dumps(whole | {"minari_version": "0.9.0"}), "was written by Minari 0.9.0, which"),
    ]:
        metadata.write_text(text)
        with pytest.raises(ValueError, match=message):
            TorchReplayBuffer.from_minari(folder)
    metadata.write_text(json.dumps(whole))
    data.write_bytes(data.read_bytes()[:999])
    with pytest.raises(ValueError, match="is damaged"):
        TorchReplayBuffer.from_minari(folder)
    with pytest.raises(FileNotFoundError, match="no Minari dataset at other-v0"):
        TorchReplayBuffer.from_minari("other-v0")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation_space": spaces.Box(0, 100, (3,))}, "does not fit: its 'obs' is in"),
        ({"observation_space": spaces.Dict(x=OBS)}, "does not fit: its 'obs' is in"),
        ({"observation_space": spaces.Box(0, 1, (2,))}, "does not fit: its 'obs' has the value 2"),
        ({"action_space": spaces.Discrete(4)}, "does not fit: its 'action'"),
        ({"num_envs": 2}, "with a Mixture"),
    ],
)
def test_a_dataset_that_does_not_fit_is_refused(record, options, message):
    with pytest.raises(ValueError, match=message):
        TorchReplayBuffer.from_minari(record([episode(0, 3)]), **options)


def test_only_the_keys_that_the_space_names_are_read(record):
    steps = episode(0, 3)
    steps["observations"] = {"mission": ["go"] * 4, "place": steps["observations"]}
    dataset = record([steps], spaces.Dict(mission=spaces.Text(9), place=OBS))
    with pytest.raises(TypeError, match=r"'obs/mission' in Text.*give a space without it"):
        TorchReplayBuffer.from_minari(dataset)
    buffer = TorchReplayBuffer.from_minari(dataset, observation_space=spaces.Dict(place=OBS))
    assert buffer.get([2])["next_obs"].keys() == {"place"}
    assert buffer.get([2])["next_obs"]["place"].tolist() == [[3, 3]]


def test_choices_of_another_dtype_take_that_of_the_space(record):
    steps = episode(0, 3) | {"actions": np.eye(3, 2, dtype=int)}
    dataset = record([steps], action_space=spaces.MultiDiscrete([2, 2]))
    space = spaces.MultiDiscrete([2, 2], np.int8)
    actions = TorchReplayBuffer.from_minari(dataset, action_space=space).get([0])["action"]
    assert (actions.tolist(), actions.dtype) == ([[1, 0]], torch.int8)


@pytest.mark.skipif("dtype" not in signature(spaces.Discrete).parameters, reason="old Gymnasium")
def test_a_discrete_space_whose_dtype_minari_forgets(record):
    space = spaces.Discrete(3, dtype=np.int32)
    record([episode(0, 3)], action_space=space)
    buffer = TorchReplayBuffer.from_minari("test/set-v0", action_space=space)
    assert buffer.get(range(3))["action"].tolist() == [0, 1, 2]


def test_lossy_images_get_a_warning(record):
    images = np.random.default_rng(0).integers(0, 255, (4, 32, 32, 3), np.uint8)
    space = spaces.Box(0, 255, (32, 32, 3), np.uint8)
    dataset = record([episode(0, 3) | {"observations": images}], space)
    with pytest.warns(UserWarning, match="jpeg_encoding=False"):
        buffer = TorchReplayBuffer.from_minari(dataset)
    assert (buffer.get(range(3))["obs"].numpy() != images[:3]).any()


def holding(values, **options):
    buffer = TorchReplayBuffer(len(values), seed=0, **options)
    buffer.extend(x=values, done=np.arange(len(values)) % 3 == 2)
    return buffer


@pytest.mark.parametrize(
    ("shares", "counts"),
    [((1, 3), [8, 24]), ((0.3, 0.7), [10, 22]), ((1e-3, 1), [1, 31]), ((1, 0), [32, 0])],
)
def test_each_batch_has_its_shares_in_the_first_buffers_dtype(shares, counts):
    buffers = holding(np.zeros(50, np.float32)), holding(np.ones(50, np.float64))
    mixture = Mixture(dict(zip(buffers, shares, strict=True)))
    batch = mixture.sample(32)
    assert (
        batch["x"].tolist()
        == mixture.sources(batch.ids).tolist()
        == [0] * counts[0] + [1] * counts[1]
    )
    assert batch["x"].dtype == torch.float32


def test_the_shares_hold_while_a_buffer_is_nearly_empty_and_can_be_assigned():
    mixture = Mixture({holding(np.arange(5.0)): 0.5, holding(np.full(500, 9.0)): 0.5})
    assert mixture.sample(250)["x"].unique(return_counts=True)[1].tolist() == [25] * 5 + [125]
    mixture.shares = 3, 1
    for batch in (mixture.sample(256), mixture.sample_sequences(256, 2, pad=True)):
        assert (batch["x"].reshape(256, -1)[:, 0] == 9).sum() == 64


def test_priorities_find_their_way_back():
    first, last = (holding(np.arange(9.0), sampler=samplers.Prioritized(1, 1)) for _ in range(2))
    mixture = Mixture({first: 1, holding(np.arange(9.0)): 1, last: 1})
    batch = mixture.sample_sequences(600, 2, pad=True)
    ids, row = batch.ids[:, -1], batch["x"].amax(1)
    assert torch.equal(batch.mask[:, 1], row % 3 > 0)
    priorities = torch.where(mixture.sources(ids) == 0, row + 1, 9 - row)
    with pytest.raises(ValueError, match="a priority is nan"):
        mixture.update_priorities(ids, [*priorities[:-1].tolist(), np.nan])
    with pytest.raises(ValueError, match="no row of this mixture"):
        mixture.update_priorities([0, -1], [5, 5])
    assert (mixture.sample(600).weights == 1).all()
    mixture.update_priorities(ids, priorities)
    batch = mixture.sample(600)
    x, source = batch["x"].float(), mixture.sources(batch.ids)
    expected = torch.stack([1 / (x + 1), x * 0 + 1, 1 / (9 - x)])[source, range(len(x))]
    torch.testing.assert_close(batch.weights, expected)


def test_buffers_that_cannot_be_mixed_are_refused():
    floats = holding(np.zeros(4))
    for other, message in [
        (holding(np.zeros((4, 2))), r"'x' as torch.float64 of shape \(2,\)"),
        (holding(np.zeros(4, np.uint8)), "'x' as torch.uint8"),
        (TorchReplayBuffer(4), "buffer 1 of the mixture is empty"),
        (TorchReplayBuffer(4, n_step=3), "must discount alike"),
    ]:
        with pytest.raises(ValueError, match=message):
            Mixture({floats: 1, other: 1}).sample(4)
    with pytest.raises(ValueError, match=r"cannot hold 1e\+06"):
        Mixture({holding(np.zeros(4, np.float16)): 1, holding(np.full(4, 1e6)): 1}).sample(4)
    with pytest.raises(ValueError, match="a share must be"):
        Mixture({floats: -1})
    with pytest.raises(TypeError, match="need a Prioritized"):
        Mixture({floats: 1}).update_priorities([0], [1])
