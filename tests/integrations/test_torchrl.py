"""Against the real TorchRL, whose buffer must give the rows that ours gives."""

import io
import pickle

import pytest
import torch
from tensordict import TensorDict
from torchrl.data import (
    LazyTensorStorage,
    ListStorage,
    ReplayBuffer,
    TensorDictMaxValueWriter,
    TensorDictReplayBuffer,
)

from rbtorch import TorchReplayBuffer, samplers
from rbtorch.integrations.torchrl import Sampler

RULES = [
    samplers.Uniform,
    lambda: samplers.Uniform(replacement=True),
    lambda: samplers.Recency(3),
    samplers.Combined,
    samplers.Reshuffle,
    samplers.Stratified,
]


def rows(start, stop):
    return TensorDict({"time": torch.arange(start, stop)}, [stop - start])


def buffer_with(rule, storage=None, kind=ReplayBuffer, seed=0):
    storage = LazyTensorStorage(10) if storage is None else storage
    return kind(storage=storage, sampler=Sampler(rule, seed=seed))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kind", [ReplayBuffer, TensorDictReplayBuffer])
def test_torchrl_gives_the_batches_that_our_buffer_gives(rule, kind):
    theirs, ours = buffer_with(rule(), kind=kind), TorchReplayBuffer(10, sampler=rule(), seed=0)
    for count in [1, 3, 1, 1, 7, 10, 10, 1, 4]:
        new = rows(ours.written, ours.written + count)
        theirs.add(new[0]) if count == 1 else theirs.extend(new)
        ours.extend(time=new["time"])
        assert theirs.sample(4)["time"].tolist() == ours.sample(4)["time"].tolist()


def test_ages_are_right_in_a_list_storage_and_after_emptying_it():
    buffer = buffer_with(samplers.Combined(), ListStorage(10))
    for time in range(13):
        buffer.add(torch.tensor(time))
    assert buffer.sample(1).item() == 12
    buffer.empty()
    buffer.extend(torch.arange(20, 23))
    assert buffer.sample(1).item() == 22


def test_ages_are_right_in_a_torchrl_without_its_private_members(monkeypatch):
    class PublicStorage:
        ndim, max_size = 1, 10

        def __len__(self):
            return len(buffer)

    buffer = buffer_with(samplers.Combined())
    monkeypatch.delattr(buffer.sampler, "_rng")
    for start, stop in [(0, 4), (4, 13), (13, 14), (14, 21)]:
        buffer.add(rows(start, stop)[0]) if stop == 14 else buffer.extend(rows(start, stop))
        slots, _ = buffer.sampler.sample(PublicStorage(), 1)
        assert buffer[slots]["time"].item() == stop - 1


def test_writes_by_another_buffer_count_and_edits_do_not():
    storage = LazyTensorStorage(10)
    writer, reader = ReplayBuffer(storage=storage), buffer_with(samplers.Combined(), storage)
    writer.extend(rows(0, 10))
    writer.extend(rows(10, 13))
    reader.mark_update(torch.tensor([7]))
    assert reader.sample(1)["time"].item() == 12


@pytest.mark.parametrize("by_file", [False, True])
def test_torchrls_own_saving_carries_on_exactly(by_file, tmp_path):
    buffer, twin = buffer_with(samplers.Reshuffle()), buffer_with(samplers.Reshuffle(), seed=1)
    buffer.extend(rows(0, 8))
    buffer.sample(3)
    buffer.extend(rows(8, 13))
    if by_file:
        buffer.dumps(tmp_path)
        twin.loads(tmp_path)
    else:
        twin.load_state_dict(buffer.state_dict())
    for _ in range(5):
        assert twin.sample(3)["time"].tolist() == buffer.sample(3)["time"].tolist()


def test_what_cannot_work_under_torchrl_is_refused():
    with pytest.raises(ValueError, match="needs priorities"):
        Sampler(samplers.Prioritized())
    with pytest.raises(RuntimeError, match="empty"):
        buffer_with(samplers.Uniform()).sample(1)
    wide = buffer_with(samplers.Uniform(), LazyTensorStorage(10, ndim=2))
    wide.extend(rows(0, 4).reshape(2, 2))
    with pytest.raises(ValueError, match="ndim=1"):
        wide.sample(1)


def times(buffer, batches=4):
    return [buffer.sample(3)["time"].tolist() for _ in range(batches)]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("set_later", [False, True])
def test_draws_follow_the_buffers_generator(rule, set_later):
    def draws(seed):
        sampler, generator = Sampler(rule()), torch.Generator().manual_seed(seed)
        buffer = ReplayBuffer(
            storage=LazyTensorStorage(10),
            sampler=None if set_later else sampler,
            generator=generator,
        )
        buffer.set_sampler(sampler)
        buffer.extend(rows(0, 10))
        return times(buffer)

    assert draws(1) == draws(1) != draws(2)


@pytest.mark.parametrize("storage", [LazyTensorStorage, ListStorage])
@pytest.mark.parametrize("written", [4, 10, 13, 27])
def test_a_sampler_set_on_a_filled_buffer_knows_the_ages(storage, written):
    buffer = ReplayBuffer(storage=storage(10))
    for time in range(written):
        buffer.add(torch.tensor(time))
    buffer[1] = buffer[1].clone()
    buffer.set_sampler(Sampler(samplers.Stratified()))
    newest_first = list(range(written))[::-1][:10]
    assert buffer.sample(10).tolist() == newest_first
    buffer.add(torch.tensor(written))
    assert buffer.sample(10).tolist() == [written, *newest_first][:10]


def test_a_sampler_moved_to_a_smaller_buffer_forgets_the_old_slots():
    large, small = buffer_with(samplers.Reshuffle()), ReplayBuffer(storage=LazyTensorStorage(6))
    large.extend(rows(0, 10))
    large.sample(1)
    small.extend(rows(0, 3))
    small.set_sampler(large.sampler)
    assert [sorted(batch) for batch in times(small)] == [[0, 1, 2]] * 4


@pytest.mark.parametrize("rule", RULES)
def test_torch_load_and_pickle_carry_on_exactly(rule):
    buffer, twin, file = buffer_with(rule()), buffer_with(rule(), seed=1), io.BytesIO()
    buffer.extend(rows(0, 8))
    buffer.sample(3)
    buffer.extend(rows(8, 13))
    torch.save(buffer.state_dict(), file)
    file.seek(0)
    twin.load_state_dict(torch.load(file, weights_only=True))
    copy = pickle.loads(pickle.dumps(buffer))
    assert times(twin) == times(copy) == times(buffer)


def test_a_writer_that_keeps_no_order_is_named():
    buffer = TensorDictReplayBuffer(
        storage=LazyTensorStorage(10),
        sampler=Sampler(samplers.Combined()),
        writer=TensorDictMaxValueWriter(rank_key="time"),
    )
    buffer.extend(rows(0, 4))
    with pytest.warns(UserWarning, match="TensorDictMaxValueWriter"):
        buffer.sample(2)


def test_ages_outside_the_stored_rows_are_refused():
    class TooOld(samplers.Sampler):
        def draw(self, fill, batch_size, rng):
            return [fill.size]

    buffer = buffer_with(TooOld())
    buffer.extend(rows(0, 10))
    with pytest.raises(ValueError, match="ages from 0 to 9"):
        buffer.sample(1)
