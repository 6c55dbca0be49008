"""The monitor's figures, against exact values and against plain sums over the same batches."""

import numpy as np
import pytest
from pytest import approx

from experiments.studies.calibration import (
    ar1,
    ar1_batch_worth,
    coverage,
    plain_batch_worth,
    replayed,
)
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers, theory

# Independent copies side by side make a short run precise.
COPIES = 8
C_Z = 0.9 ** np.arange(300)


class EveryOtherAge(samplers.Sampler):
    """It states no distribution, so the prediction must come from the ages drawn."""

    def draw(self, fill, batch_size, rng):
        return 2 * rng.integers((fill.size + 1) // 2, size=batch_size)


def assert_worth(monitor, expected, probe="obs"):
    stats = monitor.summary()[probe]
    assert stats.status == "ok", stats.reason
    assert stats.effective_batch_size == approx(expected, rel=0.1)
    assert stats.predicted_effective_batch_size == approx(expected, rel=0.1)
    assert stats.effective_batch_size == approx(stats.predicted_effective_batch_size, rel=0.1)


def at(curve, x):
    return np.interp(x, curve["x"], curve["y"])


@pytest.fixture(scope="module")
def one_update_a_step():
    buffer = TorchReplayBuffer(50, seed=0)
    monitor = ReplayMonitor(buffer)
    for row in ar1(0, 20_000, 0.9, COPIES):
        buffer.add(obs=row)
        buffer.sample(8)
    return monitor


def test_an_ar1_stream_gives_the_exact_figures(one_update_a_step):
    assert_worth(one_update_a_step, ar1_batch_worth(0.9, 50, 8))
    stats = one_update_a_step.summary()["obs"]
    assert stats.correlation_time == approx(19, rel=0.1)
    assert stats.input_autocorrelation == approx(0.9, abs=0.01)
    assert np.isnan(stats.dominant_period)
    c_y = theory.batch_autocovariance(C_Z, capacity=50, batch_size=8, lags=[0, 1])
    assert stats.batch_autocorrelation == approx(c_y[1] / c_y[0], abs=0.02)


def test_correlations_and_spectra_are_the_exact_curves(one_update_a_step):
    figures = one_update_a_step.to_dict()["probes"]["obs"]
    lags = np.arange(300)
    c_y = theory.batch_autocovariance(C_Z, capacity=50, batch_size=8, lags=lags)
    frequencies = np.array([0.002, 0.01, 0.03, 0.1, 0.4])
    cosines = np.cos(2 * np.pi * np.outer(frequencies, lags))
    for kind, exact in (("input", C_Z), ("measured", c_y), ("predicted", c_y)):
        found = at(figures["autocorrelation"][kind], lags[:100])
        assert found == approx(exact[:100] / exact[0], abs=0.04), kind
        power = 2 * cosines @ exact - exact[0]
        assert at(figures["spectrum"][kind], frequencies) == approx(power, rel=0.2), kind


def test_age_and_reuse_are_those_of_uniform_sampling(one_update_a_step):
    metrics = one_update_a_step.metrics()
    assert metrics["replay/mean_age"] == approx(24.5, abs=0.5)
    assert metrics["replay/replay_ratio"] == approx(8, abs=0.01)
    assert metrics["replay/fill"] == 50


@pytest.mark.parametrize("capacity", [1, 7, 3000])
def test_reuse_is_what_a_plain_count_gives(capacity):
    buffer = TorchReplayBuffer(capacity, seed=0)
    monitor, uses = ReplayMonitor(buffer), np.zeros(7000)
    for step in range(7000):
        buffer.add(obs=float(step))
        if step % 5 == 0:
            uses[buffer.sample(4).ids.numpy()] += 1
    gone, metrics = uses[:-capacity], monitor.metrics()
    assert metrics["replay/reuse"] == approx(gone.mean())
    assert metrics["replay/never_sampled"] == approx(np.mean(gone == 0))


@pytest.mark.parametrize(("capacity", "batch_size"), [(200, 64), (2000, 256)])
def test_real_pendulum_observations(pendulum_observations, capacity, batch_size):
    buffer = TorchReplayBuffer(capacity, seed=0)
    monitor, means = replayed(pendulum_observations, buffer, batch_size, every=20)
    assert_worth(monitor, plain_batch_worth(pendulum_observations, means))


@pytest.mark.parametrize(
    "make",
    [
        lambda: samplers.Uniform(replacement=True),
        lambda: samplers.Recency(half_life=20),
        samplers.Combined,
        samplers.Stratified,
        samplers.Reshuffle,
        EveryOtherAge,
    ],
)
def test_each_sampler(make):
    stream = ar1(1, 20_000, 0.9, COPIES)
    monitor, means = replayed(stream, TorchReplayBuffer(200, sampler=make(), seed=0), 16, every=10)
    assert_worth(monitor, plain_batch_worth(stream, means))
    curves = monitor.to_dict()["probes"]["obs"]["autocorrelation"]
    lags = np.arange(0, 300, 10)
    assert at(curves["predicted"], lags) == approx(at(curves["measured"], lags), abs=0.06)


def test_bursts_go_by_each_batchs_own_step():
    stream = ar1(2, 20_000, 0.9, COPIES)
    monitor, _ = replayed(stream, TorchReplayBuffer(100, seed=0), 16, every=50, updates=10)
    assert_worth(monitor, ar1_batch_worth(0.9, 100, 16))
    lags = np.arange(30)
    exact = theory.batch_autocovariance(
        C_Z, capacity=100, batch_size=16, lags=lags, update_every=50, updates=10
    )
    for kind in ("measured", "predicted"):
        curve = monitor.to_dict()["probes"]["obs"]["autocorrelation"][kind]
        assert at(curve, 5 * lags) == approx(exact / exact[0], abs=0.05)


@pytest.mark.parametrize(("num_envs", "absent"), [(4, 0.0), (4, 0.2), (40, 0.0)])
def test_vector_environments(num_envs, absent):
    buffer = TorchReplayBuffer(400, seed=0, num_envs=num_envs)
    monitor, means = ReplayMonitor(buffer), []
    streams = ar1(3, 4000, 0.8, num_envs, COPIES)
    masks = np.random.default_rng(0).random((4000, num_envs)) >= absent
    places = np.zeros(num_envs, int)
    for mask in masks:
        # An absent environment waits, and what stands in its place must be ignored.
        rows = np.where(mask[:, None], streams[places, np.arange(num_envs)], 1e6)
        buffer.add(obs=rows, env_mask=mask)
        places += mask
        means.append(buffer.sample(64)["obs"].numpy().mean(axis=0))
    assert_worth(monitor, plain_batch_worth(streams.reshape(-1, COPIES), np.array(means[200:])))
    assert monitor.summary()["obs"].correlation_time == approx(9, rel=0.1)


def test_dict_image_and_n_step_rows():
    buffer = TorchReplayBuffer(100, seed=0, n_step=3)
    monitor = ReplayMonitor(buffer)
    slow, rewards = ar1(4, 20_000, 0.9, 2 * COPIES), ar1(5, 20_000, 0.5)
    # Few pixels move, which a random choice of pixels would miss.
    images = np.zeros((20_000, 1, 20, 20), np.uint8)
    images[:, 0, 7, :COPIES] = np.clip(128 + 25 * slow[:, :COPIES], 0, 255)
    for start in range(0, 20_000, 5):
        rows = slice(start, start + 5)
        obs = {"image": images[rows], "state": (slow[rows, COPIES:], np.ones(5))}
        buffer.extend(obs=obs, reward=rewards[rows], next_obs=obs, terminated=np.zeros(5, bool))
        buffer.sample(16)
    assert_worth(monitor, ar1_batch_worth(0.9, 100, 16))
    assert monitor.summary()["obs"].components == 8 + COPIES
    # The probe is a row's own reward, not its n-step return.
    assert_worth(monitor, ar1_batch_worth(0.5, 100, 16), "reward")


def test_a_probe_is_a_function_of_the_fields():
    buffer = TorchReplayBuffer(100, seed=0)
    monitor = ReplayMonitor(buffer, probes={"energy": lambda fields: fields["x"] ** 2})
    for block in ar1(6, 30_000, 0.9, COPIES).reshape(-1, 10, COPIES):
        buffer.extend(x=block)
        buffer.sample(16)
    assert_worth(monitor, ar1_batch_worth(0.81, 100, 16), "energy")


def test_a_small_variance_on_a_large_mean_is_not_rounded_off():
    stream = 1e9 + 1e-2 * ar1(7, 20_000, 0.9, COPIES)
    buffer = TorchReplayBuffer(100, seed=0, dtypes={"obs": np.float64})
    assert_worth(replayed(stream, buffer, 16, every=10)[0], ar1_batch_worth(0.9, 100, 16))


def test_a_correlation_far_longer_than_the_dense_lags():
    buffer = TorchReplayBuffer(10**6, seed=0)
    monitor, _ = replayed(ar1(8, 200_000, 0.998, COPIES), buffer, 256, every=200_000)
    stats = monitor.summary()["obs"]
    assert stats.prediction_is_trusted
    assert stats.correlation_time == approx(999, rel=0.2)
    exact = ar1_batch_worth(0.998, 200_000, 256)
    assert stats.predicted_effective_batch_size == approx(exact, rel=0.1)


def test_the_dominant_cycle():
    noise = ar1(9, 20_000, 0.5)
    stream = np.sin(2 * np.pi * np.arange(20_000) / 37) + noise
    monitor, _ = replayed(stream, TorchReplayBuffer(100, seed=0), 16, every=10)
    assert monitor.metrics()["replay/obs/dominant_period"] == approx(37, rel=0.03)


@pytest.mark.parametrize("sampler", [samplers.Uniform, samplers.Reshuffle])
def test_time_differences_are_those_between_the_batches_drawn(sampler):
    buffer = TorchReplayBuffer(20, sampler=sampler(), seed=0)
    buffer.extend(obs=np.zeros(20))
    monitor, ids = ReplayMonitor(buffer), []
    for _ in range(3000):
        buffer.add(obs=0.0)
        ids.append(buffer.sample(5).ids.numpy())
    ids = np.array(ids)
    differences = (ids[1:, :, None] - ids[:-1, None, :]).ravel()
    curves = monitor.to_dict()["buffer"]["time_differences"]
    plain = [np.mean(differences == x) for x in curves["measured"]["x"]]
    assert curves["measured"]["y"] == approx(plain, abs=0.003)
    if sampler is samplers.Uniform:
        triangle = (20 - np.abs(np.array(curves["predicted"]["x"]) - 1)).clip(0) / 400
        assert curves["predicted"]["y"] == approx(triangle, abs=1e-6)
    else:
        # Within an epoch no row is drawn twice, which Lemma 4's triangle would get wrong.
        assert at(curves["measured"], 0) < 0.5 * 19 / 400
        assert curves["predicted"] is None


@pytest.mark.parametrize(
    ("capacity", "figures"), [(200, ["measured", "predicted"]), (10**5, ["predicted"])]
)
def test_intervals_cover_the_exact_value(capacity, figures):
    held = coverage(0.9, 8000, capacity, 32, runs=60)
    for name in figures:
        assert sum(held[name]) >= 0.85 * 60
