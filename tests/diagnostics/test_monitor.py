"""How a monitor lives beside a buffer: no side effects, exact resuming, fixed memory."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from pytest import approx

from experiments.studies.calibration import ar1, ar1_batch_worth
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers
from rbtorch._state import load_state, save_state
from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

STREAM = ar1(0, 9000, 0.8, 2, 3)


def train(buffer, monitor, steps):
    ids = []
    for step in steps:
        obs = STREAM[step] if buffer.num_envs > 1 else STREAM[step, 0]
        buffer.add(obs=obs, reward=obs[..., 0] ** 2)
        batch = buffer.sample(8)
        ids.append(batch.ids.tolist())
        if monitor is not None:
            monitor.observe("loss", batch["reward"])
            if step % 1000 == 999:
                monitor.measure_frozen(
                    td_error=lambda rows: rows["reward"] + torch.rand(len(rows["reward"])),
                    gradient=lambda rows: rows["obs"].mean(dim=0),
                )
                monitor.metrics()
    return ids


def test_it_changes_no_batch_and_no_random_stream():
    results = []
    for is_watched in (False, True):
        torch.manual_seed(0)
        np.random.seed(0)
        buffer = TorchReplayBuffer(50, seed=0)
        ids = train(buffer, ReplayMonitor(buffer) if is_watched else None, range(2100))
        results.append((ids, torch.rand(1).item(), np.random.random()))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("stop", "num_envs", "sampler"),
    [(0, None, samplers.Uniform), (30, 2, samplers.Uniform), (2500, None, samplers.Reshuffle)],
)
def test_a_saved_state_carries_on_exactly(stop, num_envs, sampler, tmp_path):
    buffer = TorchReplayBuffer(100, sampler=sampler(), seed=0, num_envs=num_envs)
    monitor = ReplayMonitor(buffer)
    train(buffer, monitor, range(stop))
    buffer.save(tmp_path / "buffer")
    state = monitor.get_state()
    train(buffer, monitor, range(stop, 4000))
    # Saved only now, so this also shows that going on does not change a state already taken.
    save_state(tmp_path / "monitor", state, kind="monitor")

    loaded = TorchReplayBuffer.load(tmp_path / "buffer")
    resumed = ReplayMonitor(loaded)
    resumed.set_state(load_state(tmp_path / "monitor", kind="monitor"))
    train(loaded, resumed, range(stop, 4000))
    assert monitor.summary()["obs"].status == "ok"
    assert resumed.to_dict() == monitor.to_dict()


def test_the_state_of_another_buffer_is_refused():
    buffer = TorchReplayBuffer(100)
    monitor = ReplayMonitor(buffer)
    train(buffer, None, range(10))
    with pytest.raises(ValueError, match="the buffer that was saved with it"):
        ReplayMonitor(TorchReplayBuffer(100)).set_state(monitor.get_state())


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))]
)
def test_a_copied_monitor_follows_the_copied_buffer(duplicate):
    buffer = TorchReplayBuffer(50, seed=0)
    monitor = ReplayMonitor(buffer)
    train(buffer, monitor, range(530))
    twin_buffer, twin = duplicate((buffer, monitor))
    train(buffer, monitor, range(530, 1500))
    train(twin_buffer, twin, range(530, 1500))
    assert twin.metrics() == monitor.metrics()


@pytest.mark.parametrize("capacity", [1, 5, 300, 5000])
def test_any_mix_of_add_and_extend_shows_it_the_same_rows_and_batches(capacity):
    """Rows must be read before they are overwritten, and batches before their rows are dropped."""
    seen, means, rng = [], [], np.random.default_rng(capacity)

    def note(fields):
        seen.append(fields["x"].numpy())
        return fields["x"]

    buffer = TorchReplayBuffer(capacity, seed=0)
    monitor = ReplayMonitor(buffer, probes={"x": note})
    for _ in range(12):
        for _ in range(rng.choice([1, 4, 700, 2100])):
            buffer.add(x=float(buffer.written))
            if rng.random() < 0.3:
                means.append(buffer.sample(3)["x"].double().mean().item())
        buffer.extend(x=buffer.written + np.arange(rng.choice([1, 6, 2048, 5001]), dtype=float))
    outputs = monitor.get_state()["recording"]["outputs"]["x"]["moments"].sum(axis=0)[:3, 0]
    assert np.concatenate(seen[1:]).tolist() == list(range(buffer.written))
    assert outputs == approx([len(means), np.sum(means), np.sum(np.square(means))], rel=1e-12)


def test_compiled_blocks_give_the_figures_of_single_steps():
    metrics = []
    for is_compiled in (True, False):
        overrides = [f"compiled={is_compiled}", "buffer.capacity=50", "batch_size=8"]
        overrides.append("monitor.frozen_every=0")  # A block has no pause to look at fresh rows in.
        trainer = Trainer(parse_config(load_config([*overrides, "agent.freeze_actor=true"])))
        train_alone(trainer, 2600)
        metrics.append(trainer.monitor.metrics())
    assert "replay/obs/effective_batch_size" in metrics[0]
    assert metrics[0] == approx(metrics[1])


def test_rows_that_were_there_before_it_count_as_input():
    buffer = TorchReplayBuffer(9000, seed=0)
    buffer.extend(obs=STREAM)
    stats = ReplayMonitor(buffer).summary()["obs"]
    assert (stats.window, stats.correlation_time) == (9000, approx(9, rel=0.15))


def test_an_array_that_the_writer_reuses_is_read_as_it_was():
    buffer = TorchReplayBuffer(100, seed=0, num_envs=2)
    monitor, obs = ReplayMonitor(buffer), np.zeros((2, 3), np.float32)
    for row in STREAM[:3000]:
        obs[:] = row
        buffer.add(obs=obs)
    assert monitor.summary()["obs"].input_autocorrelation == approx(0.8, abs=0.02)


def test_its_memory_does_not_grow():
    buffer = TorchReplayBuffer(100, seed=0)
    monitor, sizes = ReplayMonitor(buffer), []
    for _ in range(3):
        for block in STREAM[:, 0, 0].reshape(-1, 3):
            buffer.extend(obs=block)
            monitor.observe("loss", buffer.sample(100)["obs"])
            monitor.observe("loss", 0.0)
        monitor.metrics()
        sizes.append(len(pickle.dumps(monitor.get_state())))
        # Beside its state it holds a fixed scratch array of 2**16 ids.
        assert len(pickle.dumps(monitor)) < 2 * sizes[0] + 8 * 2**16
    assert sizes[2] == approx(sizes[0], rel=0.01)


@pytest.mark.parametrize(
    ("probes", "error", "words"),
    [
        ({}, ValueError, "probes is empty"),
        ([len], TypeError, "must be a dict"),
        ({"x": "obs"}, TypeError, "names to functions"),
        ({"x": lambda fields: fields["obs"].sum()}, ValueError, "'x' must keep the leading row"),
        ({"x": lambda fields: fields["obs"][:, :0]}, ValueError, "'x' gives no values"),
        ({"x": lambda fields: ["a"]}, TypeError, "'x' must return real numbers"),
    ],
)
def test_a_bad_probe_is_named_and_leaves_the_buffer_usable(probes, error, words):
    buffer = TorchReplayBuffer(10)
    with pytest.raises(error, match=words):
        ReplayMonitor(buffer, probes)
        buffer.add(obs=np.ones(3))
    buffer.add(obs=np.ones(3))
    assert buffer.sample(1)["obs"].tolist() == [[1, 1, 1]]


def test_a_probe_that_fails_later_warns_and_does_not_end_the_run():
    def fussy(fields):
        assert len(fields["obs"]) == 1
        return fields["obs"]

    buffer = TorchReplayBuffer(100)
    monitor = ReplayMonitor(buffer, {"fussy": fussy})
    with pytest.warns(RuntimeWarning, match="probe 'fussy' failed"):
        train(buffer, None, range(300))
        assert monitor.summary()["fussy"].status == "non_finite"


@pytest.mark.parametrize("capacity", [60, 3000])
def test_after_a_resize_its_figures_are_those_of_the_new_capacity(capacity):
    buffer = TorchReplayBuffer(300, seed=0)
    monitor = ReplayMonitor(buffer)
    train(buffer, None, range(1500))
    buffer.resize(capacity)
    train(buffer, None, range(1500, 1520))
    early = monitor.metrics()
    assert early["replay/age_in_updates"] == approx(early["replay/mean_age"], abs=2)
    train(buffer, None, range(1520, 6000))
    assert monitor.summary()["obs"].worth == approx(ar1_batch_worth(0.8, capacity, 8), rel=0.1)


def test_after_clear_it_follows_the_new_fields():
    buffer = TorchReplayBuffer(50, seed=0)
    monitor = ReplayMonitor(buffer)
    train(buffer, monitor, range(1100))
    buffer.clear()
    assert [key for key in monitor.metrics() if "worth" in key or "fresh" in key] == []
    buffer.extend(position=STREAM[:40, 0])
    buffer.sample(4)
    assert [name for name, stats in monitor.summary().items() if stats.worth > 0] == ["position"]


def test_it_can_be_read_while_another_thread_adds():
    buffer = TorchReplayBuffer(64, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=STREAM[:64, 0])
    with ThreadPoolExecutor(1) as pool:
        adding = pool.submit(lambda: [buffer.extend(obs=row[:1]) for row in STREAM[64:]])
        while not adding.done():
            buffer.sample(8)
            monitor.measure_frozen(td_error=lambda batch: batch["obs"][:, 0])
            monitor.metrics()
        adding.result()
    assert monitor.summary()["obs"].input_autocorrelation == approx(0.8, abs=0.02)
