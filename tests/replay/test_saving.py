import copy
import json
import multiprocessing
import operator
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file, save_file

from rbtorch import TorchReplayBuffer, samplers


class RoundRobin(samplers.Sampler):
    def __init__(self):
        self.turn = 0

    def draw(self, fill, batch_size, rng):
        self.turn += 1
        return np.full(batch_size, self.turn % fill.size)

    def get_state(self):
        return {"turn": self.turn}

    def set_state(self, state):
        self.turn = state["turn"]


def filled(rows=30, **options):
    buffer = TorchReplayBuffer(20, seed=0, **options)
    buffer.extend(obs=np.arange(rows, dtype=np.float32), next_obs=np.arange(rows, dtype=np.float32))
    return buffer


@pytest.fixture
def path(tmp_path):
    filled().save(tmp_path / "buffer.safetensors")
    return tmp_path / "buffer.safetensors"


def rewrite_header(path, old, new):
    content = path.read_bytes()
    end = 8 + int.from_bytes(content[:8], "little")
    # The checksums are hidden, or they would refuse every change first.
    header = content[8:end].replace(b'\\"', b"'").replace(b'"checksums"', b'"unknown"').decode()
    assert old in header
    changed = header.replace(old, new).replace("'", '\\"').encode()
    path.write_bytes(len(changed).to_bytes(8, "little") + changed + content[end:])


def test_the_file_is_plain_safetensors_with_the_oldest_row_first(path):
    assert load_file(path)["rows/columns/0"].tolist() == list(range(10, 30))


def test_an_empty_buffer_is_saved_with_its_settings(tmp_path):
    TorchReplayBuffer(5, sampler=samplers.Recency(3), n_step=2).save(tmp_path / "new" / "empty")
    loaded = TorchReplayBuffer.load(tmp_path / "new" / "empty")
    assert (len(loaded), loaded.capacity, loaded.n_step, loaded.sampler.half_life) == (0, 5, 2, 3)


def test_a_loaded_buffer_outlives_its_file(path):
    loaded = TorchReplayBuffer.load(path)
    path.write_bytes(b"")
    assert loaded.get([10, 29])["obs"].tolist() == [10, 29]


def test_your_own_sampler_is_passed_again_and_gets_its_state(tmp_path):
    buffer = filled(sampler=RoundRobin())
    buffer.sample(1)
    buffer.save(tmp_path / "own")
    with pytest.raises(ValueError, match=r"RoundRobin.*load\(path, sampler=...\)"):
        TorchReplayBuffer.load(tmp_path / "own")
    loaded = TorchReplayBuffer.load(tmp_path / "own", sampler=RoundRobin())
    assert loaded.sample(1).ages.tolist() == [2]


def test_rows_can_be_loaded_under_another_sampler(path):
    loaded = TorchReplayBuffer.load(path, sampler=samplers.Prioritized())
    assert set(loaded.sample(500).ids.tolist()) == set(range(10, 30))


def test_a_copy_shares_nothing_with_its_original():
    buffer = filled(sampler=samplers.Prioritized())
    twin = copy.deepcopy(buffer)
    twin.add(obs=-1.0, next_obs=-1.0)
    twin.update_priorities([29], [1e9])
    assert buffer.get([10])["obs"].item() == 10
    assert buffer.sample(8).weights.tolist() == [1] * 8


def test_a_copy_of_a_subclass_keeps_its_attributes():
    class WithGoal(TorchReplayBuffer):
        def __init__(self, goal):
            self.goal = goal
            super().__init__(4, sampler=RoundRobin())

    twin = copy.deepcopy(WithGoal([1, 2]))
    assert (twin.goal, type(twin.sampler)) == ([1, 2], RoundRobin)


def test_a_worker_process_draws_the_same_batch():
    buffer = filled(sampler=samplers.Reshuffle(), deduplicate=True)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        theirs = pool.apply(operator.methodcaller("sample", 5), (buffer,))
        ours = buffer.sample(5)
        assert torch.equal(theirs["obs"], ours["obs"])
        assert torch.equal(theirs.ids, ours.ids)


KILLED_WHILE_SAVING = """
import os, signal, sys
from rbtorch import TorchReplayBuffer, _array_files

def write_some(file, array):
    file.write(b"some"), file.flush(), os.kill(os.getpid(), signal.SIGKILL)

_array_files._write_array = write_some
buffer = TorchReplayBuffer(5)
buffer.add(obs=1.0)
buffer.save(sys.argv[1])
"""


def test_a_kill_during_a_save_leaves_the_earlier_file_whole(path):
    before = path.read_bytes()
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, path])
    assert killed.returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    TorchReplayBuffer.load(path).save(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_a_truncated_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated"):
        TorchReplayBuffer.load(path)


def test_foreign_files_are_refused(path):
    for content in (pickle.dumps([1, 2]), json.dumps({"obs": [1]}).encode()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not an rbtorch buffer file"):
            TorchReplayBuffer.load(path)
    save_file({"weight": np.ones(3)}, path)
    with pytest.raises(ValueError, match="a safetensors file, but not an rbtorch buffer"):
        TorchReplayBuffer.load(path)
    with pytest.raises(FileNotFoundError, match="no buffer file"):
        TorchReplayBuffer.load(path.parent)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'format_version': 1", "'format_version': 2", "format version 2.*upgrade rbtorch"),
        ("'kind': 'buffer'", "'kind': 'weights'", "weights file, not a buffer file"),
        ("['size', 20]", "['size', 2000000000000]", "claims 2000000000000 rows"),
        ("['size', 20]", "['size', 19]", "claims 19 rows of 'obs'"),
        ('"shape": [20]', '"shape": [2000000000000]', "truncated, damaged"),
        ("{'tuple': []}", "{'tuple': [1000000000]}", "claims 20 rows of 'obs'"),
        ("'Uniform'", "'os.system'", "damaged"),
        ("['gamma', 0.99]", "['gamma', 2]", "damaged: gamma"),
        ("['num_envs', null]", "['num_envs', 2]", "damaged"),
        ("'gamma'", "'gamna'", "damaged: no entry 'gamma'"),
    ],
)
def test_a_header_that_disagrees_with_its_file_is_refused(path, old, new, message):
    rewrite_header(path, old, new)
    with pytest.raises(ValueError, match=message):
        TorchReplayBuffer.load(path)
