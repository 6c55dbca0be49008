"""Stored files that were changed, cut short or cannot be written."""

import json
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from rbtorch import TorchReplayBuffer, samplers
from rbtorch._state import load_state, save_state
from rbtorch.report import write_report
from rbtorch.training import load_policy
from rbtorch.training.policies.weights import Weights
from rbtorch.training.sinks.jsonl import JsonlSink

DQN = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[4] batch_size=8 warmup=20"


def flips(path, count):
    """Flip one bit at a time, and yield while it is flipped."""
    sound = path.read_bytes()
    for bit in np.random.default_rng(0).choice(8 * len(sound), count, replace=False):
        changed = bytearray(sound)
        changed[bit // 8] ^= 1 << bit % 8
        path.write_bytes(changed)
        yield
    path.write_bytes(sound)


def assert_flips_are_refused_or_harmless(path, read, count):
    expected, refused = read(), 0
    for _ in flips(path, count):
        try:
            found = read()
        except ValueError as error:
            assert path.name in str(error)
            refused += 1
        else:
            np.testing.assert_equal(found, expected)
    assert refused > 0.9 * count


@pytest.mark.parametrize("capacity", [None, 3], ids=["whole", "newest rows"])
@pytest.mark.parametrize("deduplicate", [False, True])
def test_a_flipped_bit_in_a_buffer(tmp_path, deduplicate, capacity):
    buffer = TorchReplayBuffer(30, sampler=samplers.Prioritized(), deduplicate=deduplicate, seed=0)
    frames = np.random.default_rng(0).integers(0, 255, (31, 40), np.uint8)
    buffer.extend(obs=frames[:-1], next_obs=frames[1:], reward=np.arange(30.0))
    buffer.save(path := tmp_path / "buffer.safetensors")

    def read():
        batch = TorchReplayBuffer.load(path, capacity=capacity).sample(100)
        return [each.numpy() for each in (batch.ids, batch.weights, *batch.values())]

    assert_flips_are_refused_or_harmless(path, read, 80)


def test_a_flipped_bit_in_a_state_file(tmp_path):
    path = tmp_path / "state.safetensors"
    save_state(path, {"step": 12345, "moments": np.arange(20.0), "on": np.ones(3, bool)}, kind="x")
    assert_flips_are_refused_or_harmless(path, lambda: load_state(path, kind="x"), 300)


def test_a_flipped_bit_in_weights(tmp_path):
    path = tmp_path / "weights.safetensors"
    tensors = {
        "a": torch.arange(9.0),
        "b": torch.ones(2, dtype=torch.bfloat16),
        "c": torch.tensor(3),
    }
    Weights(tensors, [], {"observations": {"mean": [0.125]}}).write(path)
    torch.testing.assert_close(load_file(path), tensors, rtol=0, atol=0)
    torch.testing.assert_close(Weights.read(path).tensors, tensors, rtol=0, atol=0)
    assert_flips_are_refused_or_harmless(path, lambda: Weights.read(path).digest(), 300)


def test_a_file_that_another_writer_laid_out_anew_loads_with_or_without_checksums(tmp_path):
    path, state = tmp_path / "state", {"z": np.arange(3.0), "a": np.arange(5, dtype=np.int8)}
    save_state(path, state, kind="x")
    tensors = {name: each.clone() for name, each in load_file(path).items()}
    metadata = safe_open(path, "pt").metadata()
    for kept in (metadata, {"rbtorch": metadata["rbtorch"]}):
        save_file(tensors, path, kept)
        np.testing.assert_equal(load_state(path, kind="x"), state)


def test_each_binary_file_of_a_run_is_verified_and_named(lab):
    lab.train("run", f"{DQN} steps=30")
    uses = {
        "checkpoint/state.safetensors": lambda: lab.resume("run", "steps=40"),
        "checkpoint/buffer-30.safetensors": lambda: lab.resume("run", "steps=40"),
        "weights.safetensors": lambda: load_policy("run"),
        "best.safetensors": lambda: lab.train("next", f"{DQN} steps=30 init_from=run"),
    }
    for name, use in uses.items():
        sound = (path := Path("run", name)).read_bytes()
        for damaged in (sound[:-1] + bytes([sound[-1] ^ 1]), sound[:-5]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=f"{name} is (truncated, )?damaged"):
                use()
        path.write_bytes(sound)


@contextmanager
def no_file_larger_than(size):
    """Writes fail as on a full disk: with an error that names no file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_write_that_fails_names_its_file(lab):
    lab.train("run", f"{DQN} steps=30")
    write_report("run")
    writes = {
        "config.yaml": lambda: lab.train("other", f"{DQN} steps=30"),
        "metrics.jsonl": lambda: JsonlSink(Path("run/metrics.jsonl")).log({"a" * 999: 1}),
        "maps": lambda: TorchReplayBuffer(999, memmap_dir="maps").add(obs=1.0),
        "report.html": lambda: write_report("run"),
    }
    for name, write in writes.items():
        with pytest.raises(OSError, match=name), no_file_larger_than(500):
            write()


@pytest.mark.parametrize("bad", [b"", b'{"step": 3', b"\0\0\xff", b"[1]", b'{"step": 9000}'])
def test_resuming_keeps_the_sound_lines_of_the_metrics_and_names_a_bad_one(lab, bad):
    lab.train("run", f"{DQN} steps=30 log_every=5")
    before, path = lab.metrics("run"), Path("run/metrics.jsonl")
    lines = path.read_bytes().splitlines()
    path.write_bytes(b"\n".join([*lines[:2], bad, *lines[2:]]))  # With no newline at its end.
    lab.resume("run", "steps=35")
    assert lab.metrics("run")[:-1] == before
    assert "metrics.jsonl, the text of line 3 is" in Path("run/train.log").read_text()
    assert Path("run/metrics.damaged.txt").read_bytes() == bad + b"\n"


def test_a_report_names_the_lines_that_it_leaves_out(lab):
    lab.train("run", f"{DQN} steps=30 log_every=10")
    rows = [json.dumps(each) for each in lab.metrics("run")]
    Path("run/metrics.jsonl").write_text("\n".join([rows[0], rows[1][:-9], rows[2], '{"step']))
    with pytest.warns(UserWarning, match="the text of line 2 is blank or damaged"):
        write_report("run")
