import tracemalloc
import weakref
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from rbtorch import TorchReplayBuffer

STACK = np.zeros((4, 84, 84), np.uint8)


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**20))


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_packed_rows_waste_almost_nothing():
    buffer = TorchReplayBuffer(1000)
    assert buffer.nbytes == 0
    obs, action = np.zeros(17, np.float32), np.zeros(6, np.float32)
    buffer.add(obs=obs, action=action, reward=0, next_obs=obs, terminated=False, truncated=False)
    raw = 1000 * (4 * (17 + 6 + 1 + 17) + 2)
    assert raw <= buffer.nbytes <= 1.02 * raw


def test_deduplicated_stacks_take_about_one_frame_a_row_however_long_the_run():
    buffer = TorchReplayBuffer(500, deduplicate=True, frame_stack=4)
    rng = np.random.default_rng(0)
    for _ in range(20):
        frames = rng.integers(256, size=(104, 84, 84), dtype=np.uint8)
        stacks = frames[np.arange(101)[:, None] + np.arange(4)]
        buffer.extend(obs=stacks[:-1], next_obs=stacks[1:])
    assert buffer.nbytes < 1.1 * 500 * 84 * 84


def test_too_large_a_buffer_is_refused_with_its_size_and_the_ways_out(small_machine):
    buffer = TorchReplayBuffer(1_000_000)
    with pytest.raises(MemoryError, match=r"56,448,000,000 bytes.*deduplicate.*memmap_dir"):
        buffer.add(obs=STACK, next_obs=STACK)
    assert (len(buffer), buffer.nbytes) == (0, 0)


def test_a_memory_mapped_buffer_may_exceed_the_ram(small_machine, tmp_path):
    buffer = TorchReplayBuffer(200, memmap_dir=tmp_path / "rows")
    for step in range(250):
        buffer.add(obs=STACK + step)
    assert buffer.nbytes > 5 * 2**20
    assert buffer.get([50, 249])["obs"].float().mean((1, 2, 3)).tolist() == [50, 249]
    assert not list((tmp_path / "rows").iterdir())


def test_saving_writes_only_filled_rows_and_holds_few_of_them_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("rbtorch._array_files.CHUNK_BYTES", 2**20)
    buffer = TorchReplayBuffer(10_000)
    buffer.extend(obs=np.broadcast_to(STACK, (1000, *STACK.shape)))
    filled = 1000 * STACK.nbytes
    assert peak_bytes(lambda: buffer.save(tmp_path / "buffer")) < filled / 5
    assert filled < (tmp_path / "buffer").stat().st_size < filled + 10_000


def test_a_batch_needs_no_memory_in_proportion_to_the_capacity():
    buffer = TorchReplayBuffer(2_000_000, seed=0)
    buffer.extend(x=np.zeros(2_000_000, np.uint8))
    buffer.sample(256)
    assert peak_bytes(lambda: buffer.sample(256)) < 100_000


V2 = {
    "job/memory.max": "3000000",
    "job/memory.current": "2500000",
    "job/memory.stat": "anon 1000000\nactive_file 500000\ninactive_file 1000000",
    "job/step/memory.max": "max",
    "job/step/memory.current": "5",
}
V1 = {
    "memory/memory.limit_in_bytes": "3000000",
    "memory/memory.usage_in_bytes": "2500000",
    "memory/memory.stat": "inactive_file 0\ntotal_inactive_file 1500000",
}


@pytest.mark.parametrize(
    ("groups", "files"), [("0::/job/step", V2), ("5:cpu:/a\n4:memory:/docker/unseen\n0::/", V1)]
)
def test_a_containers_limit_is_seen(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr("rbtorch.replay.storage.memory.GROUPS", tmp_path)
    monkeypatch.setattr("rbtorch.replay.storage.memory.OWN_GROUPS", tmp_path / "own")
    TorchReplayBuffer(2_000_000).add(x=np.uint8(0))
    with pytest.raises(MemoryError, match="limit of this container"):
        TorchReplayBuffer(2_000_001).add(x=np.uint8(0))


def test_a_resize_that_does_not_fit_changes_nothing(small_machine):
    buffer = TorchReplayBuffer(4)
    buffer.extend(x=[1, 2, 3])
    with pytest.raises(MemoryError):
        buffer.resize(10**6)
    assert (buffer.capacity, buffer.get([0, 1, 2])["x"].tolist()) == (4, [1, 2, 3])


def test_clearing_frees_the_rows_at_once():
    buffer = TorchReplayBuffer(4, n_step=2)
    buffer.add(next_obs=0, reward=0, done=False)
    buffer.sample(1)
    rows = weakref.ref(buffer.filled_storage().table.packed)
    buffer.clear()
    assert rows() is None
