"""Buffers in forked children and DataLoader workers, and kernels without their cache."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset

from rbtorch import TorchReplayBuffer, prefetch, samplers
from rbtorch.replay import locks


@pytest.mark.parametrize("options", [{}, {"deduplicate": True}])
def test_a_forked_child_writes_to_rows_of_its_own(tmp_path, options):
    def add(values):
        for value in values:
            image = np.full(600, value, np.uint8)
            buffer.add(obs=image, next_obs=image + 1, time=value)

    def stored():
        batch = buffer.get(range(buffer.written - 4, buffer.written))
        assert torch.equal(batch["obs"][:, 0].long(), batch["time"])
        return batch["time"].tolist()

    def child():
        with pytest.warns(UserWarning, match="parent process will not see") as caught:
            add([7, 8, 9])
        assert len(caught) == 1
        assert stored() == [3, 7, 8, 9]

    buffer = TorchReplayBuffer(4, memmap_dir=tmp_path, **options)
    add(range(4))
    stored()
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start(), process.join()
    assert (process.exitcode, stored()) == (0, [0, 1, 2, 3])


def test_a_forked_child_is_told_when_its_parent_overwrites_its_rows(tmp_path):
    def child():
        assert overwritten.wait(60)
        with pytest.warns(UserWarning, match="its parent has overwritten rows"):
            buffer.sample(1)

    context = multiprocessing.get_context("fork")
    buffer, overwritten = TorchReplayBuffer(4, memmap_dir=tmp_path), context.Event()
    buffer.extend(x=range(4))
    process = context.Process(target=child)
    process.start()
    buffer.add(x=4)
    overwritten.set(), process.join()
    assert process.exitcode == 0


def forked(action):
    process = multiprocessing.get_context("fork").Process(target=action)
    process.start(), process.join(60)
    return process.exitcode


def test_a_fork_lets_a_thread_that_holds_one_lock_take_another(monkeypatch):
    monkeypatch.setattr(locks, "FORK_PATIENCE_SECONDS", 600)
    first, second, is_held = TorchReplayBuffer(4), TorchReplayBuffer(4), threading.Event()

    def write():
        with second.lock:
            is_held.set(), time.sleep(0.2)
            first.add(x=1)

    threading.Thread(target=write, daemon=True).start(), is_held.wait()
    assert forked(lambda: first.sample(1)) == 0


def test_a_fork_gives_up_on_a_lock_that_is_held_until_it_ends(monkeypatch):
    monkeypatch.setattr(locks, "FORK_PATIENCE_SECONDS", 0.1)
    buffer = counting(samplers.Uniform())
    with ThreadPoolExecutor(1) as holder:
        holder.submit(buffer.lock.acquire).result()
        assert forked(lambda: buffer.sample(1)) == 0
        holder.submit(buffer.lock.release)


def test_a_prefetcher_serves_a_forked_child_and_a_caller_that_holds_the_lock():
    buffer = counting(samplers.Uniform())
    with prefetch(buffer, 4) as batches:
        assert forked(lambda: [next(batches) for _ in range(5)]) == 0
    with buffer.lock, prefetch(buffer, 4) as batches:
        assert len(next(batches).ids) == 4


class Batches(IterableDataset):
    def __init__(self, buffer):
        self.buffer = buffer

    def __iter__(self):
        return (self.buffer.sample(8) for _ in range(5))


def counting(sampler, seed=0):
    buffer = TorchReplayBuffer(1000, sampler=sampler, seed=seed)
    buffer.extend(x=np.arange(1000))
    buffer.sample(8)
    return buffer


def test_each_worker_and_epoch_of_a_loader_draws_its_own_batches():
    def epochs(count):
        generator = torch.Generator().manual_seed(0)
        loader = DataLoader(dataset, batch_size=None, num_workers=2, generator=generator)
        return [tuple(batch.ids.tolist()) for _ in range(count) for batch in loader]

    dataset = Batches(counting(samplers.Reshuffle()))
    batches = epochs(3)
    assert len(set(batches)) == 30
    assert epochs(1) == batches[:10]


@pytest.mark.parametrize("sampler", [samplers.Uniform, samplers.Reshuffle, samplers.Prioritized])
def test_after_reseeding_the_seed_alone_decides(sampler):
    def drawn(first_seed, seed):
        buffer = counting(sampler(), first_seed)
        buffer.reseed(seed)
        return buffer.sample(8).ids.tolist()

    assert drawn(0, 5) == drawn(1, 5) != drawn(0, 6)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Define a kernel as a new process would, with its cache beside its source."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    source = tmp_path / "doubling.py"
    source.write_text("from rbtorch._jit import kernel\n@kernel()\ndef double(x): return 2 * x")
    return lambda: runpy.run_path(str(source), run_name=__name__)["double"]


@pytest.mark.parametrize(("suffix", "content"), [("nbi", b""), ("nbi", b"junk"), ("nbc", b"")])
def test_a_damaged_cache_is_replaced(fresh_kernel, tmp_path, suffix, content):
    fresh_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(content)
    assert fresh_kernel()(2) == 4
    later = fresh_kernel()
    assert (later(3), len(later.stats.cache_hits)) == (6, 1)


def test_a_kernel_runs_where_no_cache_can_be_written(fresh_kernel, tmp_path, monkeypatch):
    # A file in a folder's place stops even a user whom permissions do not.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert fresh_kernel()(2) == 4
    assert not list(tmp_path.rglob("*.nbi"))


WITHOUT_NUMBA = """
import numpy as np
from rbtorch import TorchReplayBuffer, samplers

for sampler, deduplicate in ((samplers.Uniform(), False), (samplers.Prioritized(), True)):
    buffer = TorchReplayBuffer(8, sampler=sampler, num_envs=2, n_step=2, deduplicate=deduplicate)
    for step in range(6):
        obs = np.full((2, 600), step, np.uint8)
        buffer.add(obs=obs, next_obs=obs + 1, reward=np.ones(2), done=np.zeros(2, bool))
    batch = buffer.sample(8)
    assert (batch["obs"].T == batch.ids // 2).all()
    assert (batch["next_obs"].T == (batch.ids // 2 + 2).clamp(max=6)).all()
"""


def test_the_buffer_runs_with_numba_switched_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run(
        [sys.executable, "-W", "error", "-c", WITHOUT_NUMBA], env=environment, check=True
    )
