"""`worth` against streams whose truth is known exactly, drifting and steady."""

import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

from experiments.studies import recollection
from experiments.studies.calibration import ar1, ar1_batch_worth
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers, theory

PHI, COMPONENTS = 0.95, 6


def drift(steps):
    """A mean that moves as under a policy that learns: quickly at first, and never settling."""
    time = np.arange(steps) / steps
    return 3 * np.sqrt(time) + np.sin(5 * time)


def exact_worth(shares, means, batch_size):
    """For independent draws from one AR(1) stream of unit variance about `means`."""
    smoothed = lfilter([1], [1, -PHI], shares)
    data_noise = 2 * shares @ smoothed - shares @ shares
    variance = 1 + shares @ means**2 - (shares @ means) ** 2
    return variance / (data_noise + (variance - data_noise) / batch_size)


def watch(fields, batch_size, capacity=10**5, batches=1, **options):
    buffer = TorchReplayBuffer(capacity, seed=0, **options)
    monitor = ReplayMonitor(buffer)
    buffer.extend(**fields)
    for _ in range(batches):
        buffer.sample(batch_size)
    return monitor.summary()["obs"]


def assert_agrees(results, truth, rel):
    assert np.median([stats.worth for stats in results]) == approx(truth, rel=rel)
    held = [low <= truth <= high for low, high in (stats.worth_interval for stats in results)]
    assert np.mean(held) >= 0.85


class Unstated(samplers.Sampler):
    def draw(self, fill, batch_size, rng):
        return rng.integers(fill.size // 2, size=batch_size)


STEPS = 16_000
AGES = np.arange(STEPS)[::-1]


@pytest.mark.parametrize(
    ("sampler", "capacity", "chances"),
    [
        (lambda: samplers.Uniform(replacement=True), 10**5, AGES >= 0),
        (lambda: samplers.Uniform(replacement=True), 4000, AGES < 4000),
        (lambda: samplers.Uniform(replacement=True), 300, AGES < 300),
        (lambda: samplers.Recency(half_life=1500), 10**5, 0.5 ** (AGES / 1500)),
        (samplers.Prioritized, 10**5, AGES >= 0),
        (Unstated, 10**5, AGES < STEPS // 2),
    ],
    ids=["filling", "full", "small", "recency", "prioritized", "a user's"],
)
def test_a_drifting_stream_has_its_exact_worth(sampler, capacity, chances):
    means = drift(STEPS)
    results = [
        watch({"obs": means[:, None] + noise}, 256, capacity, 40, sampler=sampler())
        for noise in (ar1(seed, STEPS, PHI, COMPONENTS) for seed in range(8))
    ]
    assert_agrees(results, exact_worth(chances / chances.sum(), means, 256), rel=0.15)


def test_priorities_count_as_they_stand():
    means, results = drift(STEPS), []
    priorities = np.where(AGES < 3000, 50.0, 1.0)
    for seed in range(8):
        buffer = TorchReplayBuffer(STEPS, sampler=samplers.Prioritized(alpha=1), seed=0)
        monitor = ReplayMonitor(buffer)
        buffer.extend(obs=means[:, None] + ar1(seed, STEPS, PHI, COMPONENTS))
        buffer.update_priorities(np.arange(STEPS), priorities)
        buffer.sample(256)
        results.append(monitor.summary()["obs"])
    assert_agrees(results, exact_worth(priorities / priorities.sum(), means, 256), rel=0.15)


@pytest.mark.parametrize(("num_envs", "steps"), [(1, 12_000), (4, 3000), (64, 200)])
def test_episodes_with_a_fixed_course_and_an_offset_of_their_own(num_envs, steps):
    """The course is the same in every re-collection, so only the offsets are data noise."""
    length, results = 200, []
    time = np.arange(steps)
    fixed = drift(steps) + 2 * np.cos(time % length / 30)
    done = np.broadcast_to((time % length == length - 1)[:, None], (steps, num_envs))
    for seed in range(8):
        offsets = np.random.default_rng(seed).normal(size=(steps // length, num_envs, COMPONENTS))
        obs = fixed[:, None, None] + offsets.repeat(length, axis=0)
        sampler = samplers.Uniform(replacement=True)
        results.append(watch({"obs": obs, "done": done}, 256, num_envs=num_envs, sampler=sampler))
    data_noise, variance = length / (steps * num_envs), 1 + fixed.var()
    assert_agrees(results, variance / (data_noise + (variance - data_noise) / 256), rel=0.1)


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.Uniform,
        samplers.Stratified,
        samplers.Combined,
        samplers.Reshuffle,
        samplers.Recency,
    ],
)
@pytest.mark.parametrize(("capacity", "num_envs"), [(200, 1), (4000, 4), (10**5, 1)])
def test_on_a_steady_stream_it_is_the_effective_batch_size(sampler, capacity, num_envs):
    stream = ar1(3, 40_000 // num_envs, 0.9, num_envs, 4)
    stats = watch({"obs": stream}, 64, capacity, sampler=sampler(), num_envs=num_envs)
    ages = sampler().age_distribution(min(capacity, 40_000), 64)
    exact = theory.effective_batch_size(0.9 ** np.arange(300), ages=ages, num_envs=num_envs)
    assert stats.worth == approx(exact, rel=0.1)


def test_stratified_batches_shed_the_drift_too():
    """The truth here is by the definition: new streams, and a new batch from each."""
    means, rng = drift(4000), np.random.default_rng(0)
    streams = means[:, None] + ar1(0, 4000, PHI, 2000)
    rows = 125 * np.arange(32)[:, None] + rng.integers(125, size=(32, 2000))
    truth = streams.var() / np.take_along_axis(streams, rows, 0).mean(axis=0).var()
    stats = watch({"obs": streams[:, :24]}, 32, sampler=samplers.Stratified())
    assert truth > 36
    assert stats.worth == approx(truth, rel=0.1)


def test_a_huge_buffer_is_read_in_part_with_the_same_result():
    steps = 300_000
    means = drift(steps)
    stream = means[:, None, None] + ar1(0, steps, PHI, 2, 2)
    stats = watch({"obs": stream}, 2048, 10**6, num_envs=2)
    data_noise, variance = (1 + PHI) / (1 - PHI) / (2 * steps), 1 + means.var()
    assert stats.worth == approx(variance / (data_noise + variance / 2048), rel=0.05)


@pytest.mark.parametrize("rows", [2, 3, 10, 60, 400])
@pytest.mark.parametrize("sampler", [samplers.Uniform, samplers.Prioritized])
def test_little_data_widens_the_interval_and_withholds_nothing(rows, sampler):
    stats = watch({"obs": ar1(1, rows, 0.5, 3)}, 32, sampler=sampler())
    low, high = stats.worth_interval
    assert 1 <= low <= stats.worth <= high < np.inf
    if sampler is samplers.Uniform:
        assert low <= ar1_batch_worth(0.5, rows, min(rows, 32)) <= high
    assert high / low > 2 or rows == 400


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_signal_that_does_not_vary_has_no_worth(value):
    assert watch({"obs": np.full(500, value)}, 8).to_dict()["worth"] is None


def test_the_noise_is_split_into_its_two_parts():
    means = drift(STEPS)
    stats = watch({"obs": means[:, None] + ar1(0, STEPS, PHI, 24)}, 256)
    data_noise = (1 + PHI) / (1 - PHI) / STEPS
    exact = data_noise / (data_noise + (1 + means.var()) / 256)
    assert stats.data_noise == approx(exact, abs=0.07)


def test_the_recollection_experiment_finds_the_truth_of_a_random_policy(monkeypatch):
    monkeypatch.setattr(recollection, "RECOLLECTIONS", 24)
    task = recollection.Task("agent=dqn env=gym env.id=CartPole-v1 warmup=1500", 0, 1500)
    obs, ends = recollection.collect(task, seed=0)
    _, low, high = recollection.monitored(obs[0], ends[0], 1500)
    assert low <= recollection.true_worth(obs[1:], 256) <= high < 3 * low


@pytest.mark.parametrize("rows", [20, 100])
def test_rows_that_are_fewer_than_their_correlation_promise_nothing(rows):
    results = [watch({"obs": ar1(seed, rows, PHI)}, 32) for seed in range(10)]
    assert all(stats.worth_interval[0] <= ar1_batch_worth(PHI, rows, 20) for stats in results)


def test_a_users_sampler_that_draws_neighbours_is_worth_as_little_as_they_are():
    class Neighbours(samplers.Sampler):
        def draw(self, fill, batch_size, rng):
            return rng.integers(fill.size - batch_size) + np.arange(batch_size)

    stream = drift(STEPS)[:, None] + ar1(0, STEPS, PHI, COMPONENTS)
    means = np.lib.stride_tricks.sliding_window_view(stream, 32, axis=0).mean(axis=2)
    stats = watch({"obs": stream}, 32, batches=200, sampler=Neighbours())
    assert stats.worth == approx(stream.var() / means.var(), rel=0.2)
