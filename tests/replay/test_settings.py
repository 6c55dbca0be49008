"""An assigned attribute takes effect at once, or is refused. So is a size that cannot work."""

import copy

import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer, prefetch, samplers


def counting(capacity=20, **options):
    buffer, time = TorchReplayBuffer(capacity, seed=0, **options), np.arange(20)
    buffer.extend(obs=time, next_obs=time + 1, reward=np.ones(20), done=time < 0)
    return buffer


def test_returns_follow_n_step_and_gamma():
    buffer = counting(n_step=2, gamma=1)
    buffer.gamma, buffer.n_step = 0.5, 3
    for each in (buffer, copy.deepcopy(buffer)):
        assert (each.get([0])["reward"].item(), each.get([0])["discount"].item()) == (1.75, 0.125)
    buffer.n_step = None
    assert "discount" not in buffer.sample(1)


def test_capacity_and_device_take_effect():
    buffer = counting()
    buffer.capacity = 5
    assert sorted(buffer.sample(9).ids.tolist()) == [15, 16, 17, 18, 19]
    buffer.device = "meta"
    assert buffer.sample(2)["obs"].is_meta and buffer.device == torch.device("meta")


def test_a_sampler_can_be_swapped_and_keeps_its_priorities_meanwhile():
    buffer, prioritized = counting(), samplers.Prioritized(alpha=1)
    buffer.sampler = prioritized
    buffer.update_priorities([7], [1e12])
    buffer.sampler = samplers.Combined()
    assert buffer.sample(1).ids.tolist() == [19]
    buffer.sampler = prioritized
    assert buffer.sample(4).ids.tolist() == [7] * 4
    with pytest.raises(ValueError, match="already serves a buffer"):
        counting().sampler = prioritized


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gamma", 2, "gamma must be"),
        ("n_step", 3, "n_step needs the fields"),
        ("capacity", 0, "capacity must be"),
        ("sampler", "uniform", "must be a Sampler"),
        ("device", "tpu", "cannot be used"),
        ("num_envs", 2, "fixed when the buffer is made"),
        ("deduplicate", True, "fixed when the buffer is made"),
    ],
)
def test_a_refused_assignment_changes_nothing(name, value, message):
    buffer = TorchReplayBuffer(4)
    buffer.add(x=1)
    before = getattr(buffer, name)
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        setattr(buffer, name, value)
    setattr(buffer, name, before)
    assert getattr(buffer, name) == before and dict(buffer.sample(1)) == {"x": 1}


def test_a_new_alpha_applies_to_the_priorities_that_are_stored():
    buffer = counting(2, sampler=samplers.Prioritized(alpha=1, beta=1))
    buffer.update_priorities([18, 19], [1, 16])
    buffer.sampler.alpha = 0.25
    assert sorted(set(buffer.sample(50).weights.tolist())) == [0.5, 1]


def test_beta_is_held_without_annealing():
    buffer = counting(sampler=samplers.Prioritized(beta=0, anneal_batches=None))
    buffer.update_priorities(range(20), range(1, 21))
    for each in (buffer, buffer, copy.deepcopy(buffer)):
        assert each.sample(8).weights.tolist() == [1] * 8


def test_a_samplers_arguments_are_checked_and_used_when_assigned():
    recency, adaptive = samplers.Recency(half_life_share=10), samplers.Adaptive(min_window=2)
    with pytest.raises(ValueError, match="half_life must be"):
        recency.half_life = -1
    recency.half_life = 1e-3
    assert counting(sampler=recency).sample(3).ages.tolist() == [0] * 3
    counting(sampler=adaptive)
    adaptive.set_state(adaptive.get_state() | {"limit": 6})
    adaptive.min_window = 10
    assert adaptive.window == 10
    for sampler, name in (samplers.Combined(), "replacement"), (samplers.LAP(), "beta"):
        with pytest.raises(AttributeError, match=f"always has {name}"):
            setattr(sampler, name, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TorchReplayBuffer(1e13), "capacity must be at most 1,000,000,000,000"),
        (lambda: counting().resize(1e13), "capacity must be at most"),
        (lambda: TorchReplayBuffer(8, n_step=1e8), "n_step must be at most 1,000,000"),
        (lambda: prefetch(counting(), 4, ahead=10**9), "ahead must be at most 10,000"),
        (lambda: counting(sampler=samplers.Recency()).sample(10**13), "batch_size=1.* GB"),
        (lambda: counting().sample_sequences(2, 10**13, pad=True), "length=1.* GB"),
    ],
)
def test_an_absurd_size_is_refused_by_name(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


def test_a_batch_size_beyond_the_buffer_gives_all_of_it():
    assert len(counting().sample(10**13).ids) == 20
