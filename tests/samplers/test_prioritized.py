import math

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer, samplers
from rbtorch.samplers.sum_tree import SumTree


def buffer_of(rows, capacity=None, **options):
    sampler = samplers.Prioritized(**{"alpha": 1, "beta": 1} | options)
    buffer = TorchReplayBuffer(capacity or rows, sampler=sampler, seed=0)
    buffer.extend(x=np.zeros(rows))
    return buffer


def weight_by_id(buffer):
    batch = buffer.sample(500)
    return dict(zip(batch.ids.tolist(), batch.weights.tolist(), strict=True))


@pytest.mark.parametrize("slots", [1, 8, 9, 65, 1000])
def test_the_tree_finds_what_a_cumulative_sum_finds(slots):
    rng = np.random.default_rng(slots)
    masses = rng.integers(3, size=slots) + (np.arange(slots) == 0) * 1.0
    tree, uniforms = SumTree(slots), rng.random(2000)
    tree.set(np.arange(slots), masses)
    expected = np.searchsorted(masses.cumsum(), uniforms * masses.sum(), side="right")
    np.testing.assert_array_equal(tree.find(uniforms), expected)


def test_a_million_updates_leave_no_drift_and_no_empty_slot_is_found():
    rng, tree = np.random.default_rng(0), SumTree(200)
    slots, masses = rng.integers(70, size=(10**6, 1)), 10 ** rng.uniform(-12, 12, (10**6, 1))
    for slot, mass in zip(slots, masses, strict=True):
        tree.set(slot, mass)
    small = rng.random(70) * 1e-12
    tree.set(np.arange(70), small)
    assert tree._nodes[-1] == pytest.approx(math.fsum(small), rel=1e-14, abs=0)
    assert tree.find(np.array([0, np.nextafter(1, 0), 1])).tolist() == [0, 69, 69]


def test_only_filled_rows_are_drawn():
    assert weight_by_id(buffer_of(3, capacity=1000)).keys() == {0, 1, 2}


def test_beta_rises_linearly_to_one():
    buffer = buffer_of(2, beta=0.5, anneal_batches=2)
    buffer.update_priorities([0, 1], [1, 4])
    weights = [weight_by_id(buffer)[1] for _ in range(4)]
    assert weights == pytest.approx([4**-0.5, 4**-0.75, 0.25, 0.25])


def test_a_new_row_gets_the_largest_priority_so_far():
    buffer = buffer_of(1, capacity=3)
    buffer.update_priorities([0], [8])
    buffer.update_priorities([0], [2])
    buffer.add(x=0.0)
    assert weight_by_id(buffer) == {0: 1, 1: 0.25}


def test_priorities_of_zero_are_floored():
    buffer = buffer_of(3)
    buffer.update_priorities([0, 1, 2], [0, 0, 0])
    assert weight_by_id(buffer) == {0: 1, 1: 1, 2: 1}


def test_one_tiny_priority_does_not_collapse_the_weights():
    buffer = buffer_of(3)
    buffer.update_priorities([0], [1e-8])
    assert weight_by_id(buffer) == {1: 1, 2: 1}


@pytest.mark.parametrize(
    ("ids", "priorities", "message"),
    [
        ([0, 1], [5, -1], "row 1 is -1"),
        ([0, 1], [5, math.nan], "row 1 is nan"),
        ([0, 1], [5, math.inf], "row 1 is inf"),
        ([0, 2], [5, 5], "no row has id 2"),
        ([0, -1], [5, 5], "no row has id -1"),
        ([0, 1], [5], "2 ids but 1 priorities"),
        ([0.0], [5], "ids must be integers"),
    ],
)
def test_a_bad_update_is_refused_before_anything_is_written(ids, priorities, message):
    buffer = buffer_of(2)
    with pytest.raises((ValueError, TypeError), match=message):
        buffer.update_priorities(ids, priorities)
    assert weight_by_id(buffer) == {0: 1, 1: 1}


def test_an_update_for_an_overwritten_row_is_skipped_and_counted():
    buffer = buffer_of(2)
    batch = buffer.sample(5)
    buffer.extend(x=np.zeros(2))
    buffer.update_priorities(batch.ids, torch.full((5, 1), 9.0, requires_grad=True))
    assert buffer.sampler.skipped_updates == 5
    assert weight_by_id(buffer) == {2: 1, 3: 1}
