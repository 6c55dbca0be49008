"""Where the formula does not apply, the status says why and the figure is withheld."""

import json

import numpy as np
import pytest
from pytest import approx

from experiments.studies.calibration import ar1, ar1_batch_worth, plain_batch_worth, replayed
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers

MEASURED, PREDICTED = "effective_batch_size", "predicted_effective_batch_size"


def watch(stream, capacity=100, batch_size=16, every=20, **options):
    return replayed(stream, TorchReplayBuffer(capacity, seed=0, **options), batch_size, every)[0]


def assert_gives(monitor, status, *given):
    """Of the two effective batch sizes, only `given` reach the metrics, the JSON and the curves."""
    metrics, content = monitor.metrics(), monitor.to_dict()
    figures = content["probes"]["obs"]
    assert figures["status"] == monitor.summary()["obs"].status == status, figures["reason"]
    assert bool(figures["reason"]) == (status != "ok") != bool(metrics["replay/obs/ok"])
    for name, curve in ((MEASURED, "measured"), (PREDICTED, "predicted")):
        for ending in ("", "_low", "_high"):
            assert (f"replay/obs/{name}{ending}" in metrics) == (name in given)
        assert (figures[name] is None) == (figures[f"{name}_interval"] is None)
        assert (figures[name] is None) == (name not in given)
        if name not in given:
            assert figures["autocorrelation"][curve] is figures["spectrum"][curve] is None
    assert np.isfinite(list(metrics.values())).all()
    json.dumps(content, allow_nan=False)
    return figures


def test_a_buffer_that_never_fills_gives_the_prediction_for_its_fill():
    monitor = watch(ar1(0, 10_000, 0.95, 4), capacity=10**6, batch_size=256, every=100)
    figures = assert_gives(monitor, "filling", PREDICTED)
    assert figures[PREDICTED] == approx(ar1_batch_worth(0.95, 10_000, 256), rel=0.1)


def test_a_run_of_too_few_buffer_lengths_withholds_the_measurement():
    assert_gives(watch(ar1(0, 10_000), capacity=1000), "too_short", PREDICTED)


def test_a_run_too_short_for_its_correlation_withholds_both():
    figures = assert_gives(watch(ar1(0, 3000, 0.98, 8)), "too_short")
    assert figures["correlation_time"] is None


@pytest.mark.parametrize("rows", [1, 2, 150])
def test_the_first_rows(rows):
    assert_gives(watch(ar1(0, rows), capacity=1, batch_size=1, every=1), "too_short")


def test_before_any_row_or_batch():
    buffer = TorchReplayBuffer(100)
    monitor = ReplayMonitor(buffer)
    assert monitor.summary()["obs"].status == "too_short"
    assert monitor.to_dict()["probes"] == {}
    assert monitor.metrics()["replay/obs/ok"] == 0
    buffer.extend(obs=ar1(0, 5000))
    assert assert_gives(monitor, "too_short")["correlation_time"] == approx(19, rel=0.4)


def test_the_online_algorithm_is_worth_one_sample():
    figures = assert_gives(watch(ar1(0, 3000, 0.5), 1, 1, every=1), "ok", MEASURED, PREDICTED)
    assert (figures[MEASURED], figures[PREDICTED]) == approx((1, 1))


@pytest.mark.parametrize("value", [0.0, 0.1, 1e30])
def test_a_constant_signal(value):
    assert_gives(watch(np.full(5000, value)), "constant")


def test_sparse_rewards_are_not_a_constant():
    stream = np.zeros(4000)
    stream[[300, 900, 1400, 1900]] = 1
    assert watch(stream, capacity=10**5, every=4000).summary()["obs"].status == "filling"


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_count_until_they_are_long_past(value):
    stream = ar1(0, 20_000)
    stream[4900] = value
    assert_gives(watch(stream[:5000]), "non_finite")
    assert_gives(watch(stream), "ok", MEASURED, PREDICTED)
    # A buffer that still holds the value still draws it.
    assert_gives(watch(stream, capacity=10**5), "non_finite")


@pytest.mark.parametrize("capacity", [100, 10**5])
@pytest.mark.parametrize("kind", ["mean", "variance", "random walk"])
def test_a_stream_that_keeps_changing(kind, capacity):
    noise, time = ar1(0, 20_000, 0.5), np.linspace(0, 1, 20_000)
    stream = {
        "mean": noise + 8 * time,
        "variance": noise * np.exp(6 * time),
        "random walk": noise.cumsum(),
    }[kind]
    monitor = watch(stream, capacity)
    assert assert_gives(monitor, "drifting")["correlation_time"] is None
    assert monitor.to_dict()["advice"]["capacity"] is None


def test_after_a_change_the_figures_are_those_of_the_new_process():
    stream = np.concatenate([3 + ar1(0, 10_000, 0.0, 4), ar1(1, 30_000, 0.9, 4)])
    figures = assert_gives(watch(stream), "ok", MEASURED, PREDICTED)
    assert figures["window"] <= 30_000
    assert figures[MEASURED] == approx(ar1_batch_worth(0.9, 100, 16), rel=0.1)
    # A buffer that still holds the old process is not described by the new one.
    assert_gives(watch(stream, capacity=10**5, batch_size=256), "drifting")


def test_a_slow_part_that_is_too_low_to_see_at_any_one_lag_still_counts():
    stream = np.sqrt(0.98) * ar1(0, 200_000, 0.0) + np.sqrt(0.02) * ar1(1, 200_000, 0.998)
    figures = watch(stream, 10**6, 256, every=200_000).summary()["obs"]
    assert figures.correlation_time == approx(0.98 + 0.02 * 999, rel=0.35)


def test_a_slow_part_that_outlasts_the_run_leaves_a_small_buffers_figures_sound():
    wander = ar1(1, 200_000, 0.99995, 8)
    stream = ar1(0, 200_000, 0.0, 8) + np.sqrt(0.004) * wander / wander.std(axis=0)
    monitor = watch(stream, capacity=500, every=50)
    figures = assert_gives(monitor, "ok", MEASURED, PREDICTED)
    assert figures[PREDICTED] == approx(1.004 / (1 / 16 + 0.004), rel=0.03)
    assert "changes too slowly" in monitor.to_dict()["advice"]["message"]


def test_priorities_are_measured_and_not_predicted():
    buffer = TorchReplayBuffer(100, sampler=samplers.Prioritized(alpha=1.0), seed=0)
    monitor, stream, means = ReplayMonitor(buffer), ar1(0, 20_000), []
    for block in stream.reshape(-1, 10):
        buffer.extend(obs=block)
        batch = buffer.sample(16)
        buffer.update_priorities(batch.ids, batch["obs"].abs())
        means.append(batch["obs"].mean().item())
    figures = assert_gives(monitor, "prioritized", MEASURED)
    assert figures[MEASURED] == approx(plain_batch_worth(stream, np.array(means)), rel=0.05)


def test_environments_that_are_copies_of_each_other_break_the_prediction():
    stream = np.repeat(ar1(0, 10_000, 0.8)[:, None], 8, axis=1)
    monitor = watch(stream, capacity=400, batch_size=64, every=5, num_envs=8)
    assert_gives(monitor, "mismatch", MEASURED)
