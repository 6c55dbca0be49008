"""A batch keeps its attributes wherever it goes, or says that it has lost them."""

import copy
import gc
import io
import pickle
import weakref

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map
from torch.utils.data import default_collate, default_convert

from rbtorch import Batch, TorchReplayBuffer, samplers
from rbtorch.replay import devices
from rbtorch.replay.batch import ATTRIBUTES

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def buffer():
    buffer = TorchReplayBuffer(20, sampler=samplers.Prioritized(), n_step=3, seed=0)
    time = np.arange(20.0)
    buffer.extend(obs={"x": time}, next_obs={"x": time + 1}, reward=time, done=time % 4 == 3)
    buffer.update_priorities(range(20), time + 1)
    return buffer


REBUILDS = {
    "items": lambda batch: type(batch)(batch.items()),
    "unpacked": lambda batch: Batch({**batch, "reward": batch["reward"] * 2}),
    "keywords": lambda batch: Batch(**batch),
    "constructor": Batch,
    "copy method": lambda batch: batch.copy(),
    "union": lambda batch: batch | {"extra": 1},
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda batch: pickle.loads(pickle.dumps(batch)),
    "pytree": lambda batch: tree_map(torch.clone, batch),
    "loader": default_convert,
    "to": lambda batch: batch.to("cpu"),
}


@pytest.mark.parametrize("rebuild", REBUILDS.values(), ids=REBUILDS)
def test_attributes_survive(buffer, rebuild):
    batch = buffer.sample(16)
    buffer.sample(16)
    twin = rebuild(batch)
    assert twin.weights.min() < 1 < twin.steps.max()
    for name in ATTRIBUTES:
        assert torch.equal(getattr(twin, name), getattr(batch, name))


def test_a_tensor_that_carries_attributes_is_still_plain(buffer):
    batch, file = buffer.sample(4), io.BytesIO()
    torch.save(dict(batch), file)
    file.seek(0)
    assert torch.equal(torch.load(file, weights_only=True)["reward"], batch["reward"])
    reward = weakref.ref(batch["reward"])
    del batch
    assert reward() is None


def test_attributes_are_stacked_and_sliced_with_the_fields(buffer):
    batches = [buffer.sample(4), buffer.sample(4)]
    stack = default_collate(batches)
    second = tree_map(lambda x: x[1], stack)
    assert torch.equal(second["obs"]["x"], batches[1]["obs"]["x"])
    for name in ATTRIBUTES:
        assert torch.equal(getattr(second, name), getattr(batches[1], name))


@pytest.mark.parametrize("name", ["weights", "steps"])
def test_a_batch_of_new_tensors_says_what_it_lost(buffer, name):
    twin = Batch(tree_map(torch.clone, dict(buffer.sample(4))))
    with pytest.warns(UserWarning, match=f"its {name} are lost"):
        assert getattr(twin, name).tolist() == [1] * 4
    with pytest.raises(AttributeError, match="no ids"):
        _ = twin.ids


def test_a_batch_built_by_hand_has_nothing_to_lose():
    gc.collect()
    batch = Batch(reward=torch.zeros(2), own=torch.zeros(2))
    assert batch.weights.tolist() == batch.steps.tolist() == [1, 1]


def test_to_moves_every_tensor_and_leaves_the_original(buffer):
    batch = buffer.sample(4)
    moved = batch.to("meta")
    assert all(each.is_meta for each in (moved["obs"]["x"], moved.weights, moved.ids, moved.mask))
    assert all(each.is_cpu for each in (batch["obs"]["x"], batch.weights))


@pytest.fixture
def no_float64(monkeypatch):
    """Make the meta device refuse float64, as MPS does."""

    def refusing(function):
        def call(*arguments, **options):
            result = function(*arguments, **options)
            if result.is_meta and result.dtype == torch.float64:
                raise TypeError("the MPS framework doesn't support float64")
            return result

        return call

    for owner, name in ((torch, "empty"), (torch, "zeros"), (torch.Tensor, "to")):
        monkeypatch.setattr(owner, name, refusing(getattr(owner, name)))
    devices.has_float64.cache_clear()
    yield
    devices.has_float64.cache_clear()


@pytest.mark.parametrize("storage_device", ["cpu", "meta"])
def test_a_device_without_float64_gets_float32(no_float64, storage_device, tmp_path):
    place = {"device": "meta", "storage_device": storage_device}
    on_host, fresh = TorchReplayBuffer(4), TorchReplayBuffer(4, **place)
    for each in (on_host, fresh):
        each.extend(obs=np.zeros((2, 3)))
    on_host.save(tmp_path / "buffer")
    loaded = TorchReplayBuffer.load(tmp_path / "buffer", **place)
    for batch in (fresh.sample(2), loaded.sample(2), on_host.sample(2).to("meta")):
        assert batch["obs"].dtype == torch.float32
    with pytest.raises(ValueError, match=r"cannot hold 1e\+300"):
        fresh.add(obs=np.full(3, 1e300))
        fresh.sample(3)
