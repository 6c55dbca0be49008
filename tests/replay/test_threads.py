import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from rbtorch import ReplayMonitor, TorchReplayBuffer, prefetch, samplers


def take_turns(frame, event, arg):
    """Give way at every line of the buffer's writing, so that a race does not need luck."""
    if "row writer" in frame.f_code.co_filename or frame.f_code.co_name == "_write_from":
        time.sleep(1e-5)
        return take_turns
    return None


def stress(num_envs, is_locked):
    """Add, sample and update at once, and give the rewards that a monitor heard of."""
    buffer = TorchReplayBuffer(8, sampler=samplers.Prioritized(), num_envs=num_envs, n_step=2)
    if not is_locked:
        buffer.lock = nullcontext()
    lead, finished, heard = (num_envs,) if num_envs else (), threading.Event(), []

    def probe(rows):
        heard.extend(rows["reward"].tolist())
        return rows["reward"]

    monitor = ReplayMonitor(buffer, {"reward": probe})

    def add(step):
        obs, each = np.full((*lead, 200), step, np.float32), np.full(lead, step)
        buffer.add(obs=obs, reward=each, next_obs=obs + 1, done=each < 0)

    def write():
        sys.settrace(take_turns)
        try:
            for step in range(1, 150):
                add(step)
                time.sleep(1e-5)
        finally:
            finished.set()

    add(0)
    buffer.update_priorities(buffer.sample(8).ids, np.ones(8))
    with ThreadPoolExecutor(1) as pool, prefetch(buffer, 8) as batches:
        writing = pool.submit(write)
        while not finished.is_set():
            for batch in (buffer.sample(8), next(batches)):
                step = batch.ids // buffer.num_envs
                assert (step == batch["obs"].T).all(), "a row is torn"
                assert (step + batch.steps == batch["next_obs"].T).all(), "a row is torn"
                buffer.update_priorities(batch.ids, step + 1)
        writing.result()
    monitor.summary()
    return heard[-buffer.written :]


@pytest.mark.parametrize("num_envs", [None, 2])
def test_one_thread_adds_while_others_sample_and_no_row_is_torn(num_envs):
    assert stress(num_envs, is_locked=True) == np.arange(150).repeat(num_envs or 1).tolist()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("num_envs", [None, 2])
def test_the_same_stress_tears_rows_without_the_lock(num_envs):
    with pytest.raises(AssertionError, match="a row is torn"):
        stress(num_envs, is_locked=False)


def counting(rows=100):
    buffer = TorchReplayBuffer(100, seed=0)
    buffer.extend(x=np.arange(rows), done=np.arange(rows) % 5 == 4)
    return buffer


def test_listeners_are_called_under_the_lock_and_told_of_a_reset():
    def note(name):
        def call(*arguments):
            is_free = pool.submit(buffer.lock.acquire, blocking=False).result()
            heard.append((name, is_free, len(buffer), buffer.capacity, buffer.written))

        return call

    buffer, heard = counting(), []
    names = ["on_row", "on_batch", "on_reset"]
    listener = SimpleNamespace(**{name: note(name) for name in names}, catch_up=lambda: None)
    buffer.listeners.append(listener)
    with ThreadPoolExecutor(1) as pool:
        buffer.add(x=0, done=False), buffer.sample(1), buffer.resize(10), buffer.clear()
    assert heard == [
        ("on_row", False, 100, 100, 101),
        ("on_batch", False, 100, 100, 101),
        ("on_reset", False, 10, 10, 101),
        ("on_reset", False, 0, 10, 101),
    ]


def test_prefetched_batches_are_those_that_sampling_gives_and_the_thread_ends():
    twin, threads = counting(), threading.active_count()
    with prefetch(counting(), 4, length=3, pad=True) as batches:
        for _, batch in zip(range(5), batches, strict=False):
            assert torch.equal(batch.ids, twin.sample_sequences(4, 3, pad=True).ids)
    assert (list(batches), threading.active_count()) == ([], threads)


def test_prefetch_passes_errors_on():
    with prefetch(counting(0), 4) as batches, pytest.raises(ValueError, match="buffer is empty"):
        next(batches)


def test_batches_are_pinned_where_there_is_a_gpu(monkeypatch):
    pinned = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(
        torch.Tensor, "pin_memory", lambda x: pinned.append(x.clone()) or pinned[-1]
    )
    with prefetch(counting(), 4) as batches:
        batch = next(batches)
    assert {id(batch["x"]), id(batch.weights)} <= set(map(id, pinned))
