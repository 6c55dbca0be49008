"""A user's own sampler gets what the built-in ones get."""

import numpy as np
import pytest

from rbtorch import Mixture, ReplayMonitor, TorchReplayBuffer, samplers


class Greedy(samplers.Sampler):
    takes_priorities = True

    def __init__(self):
        self.priorities = {}

    def update(self, ids, priorities):
        self.priorities.update(zip(ids.tolist(), priorities.tolist(), strict=True))

    def draw(self, fill, batch_size, rng):
        ids = sorted(range(fill.oldest, fill.written), key=lambda i: -self.priorities.get(i, 0))
        return fill.written - 1 - np.array(ids[:batch_size])


def filled(sampler, rows=12, capacity=10):
    buffer = TorchReplayBuffer(capacity, sampler=sampler, seed=0)
    buffer.extend(obs=np.random.default_rng(0).random(rows), done=np.zeros(rows, bool))
    return buffer


@pytest.mark.parametrize("through", [lambda buffer: buffer, lambda buffer: Mixture({buffer: 1})])
def test_it_takes_checked_priorities_of_stored_transitions(through):
    buffer = filled(Greedy())
    with pytest.raises(ValueError, match="finite"):
        through(buffer).update_priorities([4, 5], [1, np.nan])
    through(buffer).update_priorities([0, 7, 3], [9, 2, 5])
    assert buffer.sampler.priorities == {7: 2, 3: 5} and buffer.sampler.skipped_updates == 1
    assert buffer.sample(2).ids.tolist() == [3, 7]


def test_a_sequence_takes_one_priority():
    buffer = filled(Greedy())
    buffer.update_priorities([9, 3], [2, 1])
    batch = buffer.sample_sequences(2, 6, burn_in=2)
    assert batch.ids.tolist() == [[4, 5, 6, 7, 8, 9], [2, 2, 2, 3, 3, 3]]
    buffer.update_priorities(batch.ids, [7, 8])
    assert buffer.sampler.priorities == {9: 7, 3: 8}
    with pytest.raises(ValueError, match="no step to train on"):
        buffer.sample_sequences(2, 6, burn_in=6)


def test_the_monitor_follows_it():
    buffer = filled(Greedy(), rows=600, capacity=600)
    monitor = ReplayMonitor(buffer)
    for _ in range(50):
        buffer.sample(8)
    assert monitor.metrics()["replay/mean_age"] == pytest.approx(595.5)


def test_only_a_sampler_that_learns_nothing_can_draw_ahead():
    class Watching(samplers.Uniform):
        def before_draw(self, buffer, td_error):
            self.seen = len(buffer)

    assert samplers.Uniform().can_draw_ahead and samplers.Reshuffle().can_draw_ahead
    for each in (Greedy(), Watching(), samplers.Adaptive(), samplers.Prioritized()):
        assert not each.can_draw_ahead
