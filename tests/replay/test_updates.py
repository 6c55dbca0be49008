"""What `update` refuses. The model in test_model.py covers what it writes."""

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer


@pytest.fixture
def buffer(any_path):
    buffer = TorchReplayBuffer(4)
    buffer.extend(ids=np.arange(6, dtype=np.uint8), count=[0] * 6, done=np.zeros(6, bool))
    return buffer


@pytest.mark.parametrize(
    ("ids", "fields", "message"),
    [
        ([2, 3], {"count": [1, 1], "ids": [1, 300]}, "cannot hold 300"),
        ([2, 3], {"count": [1, 1, 1]}, r"has shape \(3,\)"),
        ([2, 3], {"count": [1, 1], "other": [1, 1]}, "unknown field 'other'"),
        ([2, 6], {"count": [1, 1]}, "no row has id 6"),
        ([2.0], {"count": [1]}, "ids must be integers"),
        ([2], {}, "at least one named field"),
    ],
)
def test_a_refused_update_changes_nothing(buffer, ids, fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        buffer.update(ids, **fields)
    assert buffer.get(range(2, 6))["count"].tolist() == [0] * 4


def test_sequences_are_written_back_and_whole_numbers_turn_to_floats(buffer):
    batch = buffer.sample_sequences(1, 4)
    assert buffer.update(batch.ids, count=(batch["ids"] / 2).requires_grad_()) == 4
    assert torch.equal(buffer.get(range(2, 6))["count"], torch.tensor([1, 1.5, 2, 2.5]))


def test_only_sequences_say_which_steps_are_first(buffer):
    with pytest.raises(AttributeError, match="sample_sequences"):
        _ = buffer.sample(1).first
