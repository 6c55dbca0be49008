"""Each sampler draws by its stated rule, seen through a buffer that has wrapped around."""

from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from rbtorch import TorchReplayBuffer, samplers


def buffer_of(sampler, rows, capacity=None):
    buffer = TorchReplayBuffer(capacity or rows, sampler=sampler, seed=0)
    buffer.extend(x=np.zeros(rows if capacity else rows + 3))
    return buffer


def draws(buffer, batch_size, batches=6000):
    return [tuple(buffer.sample(batch_size).ages.tolist()) for _ in range(batches)]


def assert_follows(outcomes, chances):
    counts = Counter(outcomes)
    assert counts.keys() == chances.keys()
    expected = np.array(list(chances.values())) * counts.total() / sum(chances.values())
    assert stats.chisquare([counts[each] for each in chances], expected).pvalue > 1e-3


@pytest.mark.parametrize(("rows", "batch_size"), [(7, 3), (6, 5), (20, 2)])
def test_uniform_makes_every_subset_equally_likely(rows, batch_size):
    subsets = [
        tuple(sorted(ages)) for ages in draws(buffer_of(samplers.Uniform(), rows), batch_size)
    ]
    assert_follows(subsets, dict.fromkeys(combinations(range(rows), batch_size), 1))


def test_uniform_puts_a_batch_in_random_order():
    orders = [ages for ages in product(range(5), repeat=3) if len(set(ages)) == 3]
    assert_follows(draws(buffer_of(samplers.Uniform(), 5), 3), dict.fromkeys(orders, 1))


@pytest.mark.parametrize("rows", [300, 5000])
def test_uniform_never_repeats_a_row_in_a_large_batch(rows):
    assert {len(set(ages)) for ages in draws(buffer_of(samplers.Uniform(), rows), 256, 200)} == {
        256
    }


def test_uniform_with_replacement_draws_independently():
    buffer = buffer_of(samplers.Uniform(replacement=True), 4)
    assert_follows(draws(buffer, 3), dict.fromkeys(product(range(4), repeat=3), 1))


@pytest.mark.parametrize("capacity", [None, 100])
def test_recency_halves_every_half_life_and_is_cut_at_the_fill(capacity):
    buffer = buffer_of(samplers.Recency(half_life=2), 6, capacity)
    pairs = {ages: 0.5 ** (sum(ages) / 2) for ages in product(range(6), repeat=2)}
    assert_follows(draws(buffer, 2), pairs)


def test_combined_adds_the_newest_row_to_a_uniform_subset_of_the_others():
    subsets = [tuple(sorted(ages)) for ages in draws(buffer_of(samplers.Combined(), 7), 3)]
    assert_follows(subsets, {(0, *others): 1 for others in combinations(range(1, 7), 2)})


def test_stratified_takes_one_row_from_each_band_independently():
    bands = [range(3), range(3, 6), range(6, 10)]
    buffer = buffer_of(samplers.Stratified(), 10)
    assert_follows(draws(buffer, 3), dict.fromkeys(product(*bands), 1))


def test_reshuffle_makes_every_order_of_an_epoch_equally_likely():
    epochs = np.reshape(draws(buffer_of(samplers.Reshuffle(), 4), 2), (-1, 4)).tolist()
    orders = [ages for ages in product(range(4), repeat=4) if len(set(ages)) == 4]
    assert_follows(map(tuple, epochs), dict.fromkeys(orders, 1))


def test_a_reshuffled_epoch_survives_new_writes():
    buffer, slots = buffer_of(samplers.Reshuffle(), 10), []
    for _ in range(100):
        buffer.add(x=0.0)
        batch = (buffer.sample(3).ids % 10).tolist()
        assert len(set(batch)) == 3
        slots += batch
    assert (np.sort(np.reshape(slots, (-1, 10))) == np.arange(10)).all()


def test_prioritized_draws_in_proportion_to_priority_to_the_alpha():
    buffer = buffer_of(samplers.Prioritized(alpha=0.5), 4)
    buffer.update_priorities([6, 5, 4, 3], [1, 4, 9, 16])
    pairs = {(a, b): (a + 1) * (b + 1) for a, b in product(range(4), repeat=2)}
    assert_follows(draws(buffer, 2), pairs)


@pytest.mark.parametrize(
    "sampler", [samplers.Uniform, samplers.Combined, samplers.Stratified, samplers.Reshuffle]
)
@pytest.mark.parametrize("rows", [1, 3])
def test_without_replacement_a_short_buffer_gives_all_its_rows(sampler, rows):
    assert sorted(buffer_of(sampler(), rows, 100).sample(8).ids.tolist()) == list(range(rows))


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.Uniform(),
        samplers.Uniform(replacement=True),
        samplers.Recency(3),
        samplers.Combined(),
        samplers.Stratified(),
        samplers.Reshuffle(),
    ],
    ids=repr,
)
def test_the_stated_age_distribution_is_the_one_drawn(sampler):
    ages = np.ravel(draws(buffer_of(sampler, 11), 4, 2000)).tolist()
    assert_follows(ages, dict(enumerate(sampler.age_distribution(11, 4).shares())))


@pytest.mark.parametrize("ages", [[5], [-1], [], [0.0], [[0]]])
def test_a_sampler_that_draws_outside_the_buffer_is_named(ages):
    class Careless(samplers.Sampler):
        def draw(self, fill, batch_size, rng):
            return ages

    with pytest.raises(ValueError, match=r"Careless\.draw must return"):
        buffer_of(Careless(), 5).sample(1)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (samplers.Uniform, {"replacement": "no"}),
        (samplers.Recency, {"half_life": 0}),
        (samplers.Prioritized, {"alpha": -1}),
        (samplers.Prioritized, {"beta": float("nan")}),
    ],
)
def test_bad_arguments_are_named(sampler, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        sampler(**options)


@pytest.mark.parametrize("sampler", [samplers.Reshuffle, samplers.Prioritized])
def test_a_sampler_with_a_memory_serves_one_buffer(sampler):
    taken = TorchReplayBuffer(4, sampler=sampler()).sampler
    with pytest.raises(ValueError, match="already serves a buffer"):
        TorchReplayBuffer(4, sampler=taken)
