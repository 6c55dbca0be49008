"""Learning signals: live ones, and those at frozen parameters."""

import numpy as np
import pytest
import torch
from pytest import approx

from experiments.studies.calibration import ar1, ar1_batch_worth, replayed
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers


def test_a_live_signal_gives_the_moments_of_its_batch_means():
    monitor, means = ReplayMonitor(TorchReplayBuffer(1)), 2 + ar1(0, 3000, 0.7)
    reused = torch.zeros(2, requires_grad=True)
    for mean in means[:1000]:
        reused.data = reused.data.copy_(torch.tensor([mean - 1, mean + 1]))
        monitor.observe("td", reused)
    for index, mean in enumerate(means[1000:2000]):
        monitor.observe("td", [mean] * (1 + index % 2))
    monitor.observe_block("td", means[2000:])
    metrics = monitor.metrics()
    assert metrics["replay/live/td/mean"] == approx(means.mean())
    assert metrics["replay/live/td/std"] == approx(means.std())
    lag_one = np.corrcoef(means[1:], means[:-1])[0, 1]
    assert metrics["replay/live/td/autocorrelation"] == approx(lag_one, abs=0.005)


def test_a_live_signal_that_is_empty_is_refused_and_one_that_is_nan_is_left_out():
    monitor = ReplayMonitor(TorchReplayBuffer(1))
    with pytest.raises(ValueError, match="'td' needs at least one value"):
        monitor.observe("td", [])
    monitor.observe("td", float("nan"))
    assert not [key for key in monitor.metrics() if "live" in key]


@pytest.mark.parametrize("num_envs", [1, 4])
def test_the_frozen_td_error_predicts_the_exact_batch_worth(num_envs):
    stream = ar1(0, 8000 // num_envs, 0.8, num_envs)
    buffer = TorchReplayBuffer(8000, seed=0, num_envs=num_envs)
    monitor, _ = replayed(stream, buffer, 512, every=500)
    monitor.measure_frozen(td_error=lambda batch: 3 * batch["obs"] - 1)
    metrics = monitor.metrics()
    exact = ar1_batch_worth(0.8, 8000, 512)
    assert metrics["replay/frozen/td_effective_batch_size"] == approx(exact, rel=0.1)
    assert metrics["replay/frozen/td_correlation_time"] == approx(9, rel=0.25)


@pytest.mark.parametrize(
    ("status", "rows", "sampler", "scale"),
    [
        ("too_short", 100, samplers.Uniform, 1),
        ("constant", 2000, samplers.Uniform, 0),
        ("non_finite", 2000, samplers.Uniform, np.nan),
        ("prioritized", 2000, samplers.Prioritized, 1),
    ],
)
def test_a_frozen_figure_that_cannot_be_trusted_is_withheld(status, rows, sampler, scale):
    buffer = TorchReplayBuffer(rows, sampler=sampler(), seed=0)
    monitor, _ = replayed(ar1(0, rows, 0.5), buffer, 16, every=50)
    monitor.measure_frozen(td_error=lambda batch: scale * batch["obs"])
    assert monitor.to_dict()["frozen"][-1]["td_status"] == status
    assert "replay/frozen/td_effective_batch_size" not in monitor.metrics()


def test_gradient_correlation_is_the_mean_cosine_of_the_last_batches_drawn():
    buffer = TorchReplayBuffer(50, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=ar1(0, 50, 0.9, 20))
    gradients = torch.stack([buffer.sample(8)["obs"].mean(dim=0) for _ in range(30)])[-9:]
    monitor.measure_frozen(gradient=lambda batch: batch["obs"].mean(dim=0))
    cosine = torch.cosine_similarity(gradients[1:], gradients[:-1]).mean().item()
    assert monitor.metrics()["replay/frozen/gradient_correlation"] == approx(cosine, rel=1e-5)


def test_a_td_error_of_the_wrong_shape_is_named():
    monitor, _ = replayed(ar1(0, 100), TorchReplayBuffer(100), 8, every=50)
    with pytest.raises(ValueError, match="td_error must give a value for each of 100 rows"):
        monitor.measure_frozen(td_error=lambda batch: batch["obs"].mean())


def test_frozen_figures_are_thinned_to_cover_the_whole_run():
    buffer = TorchReplayBuffer(10)
    monitor = ReplayMonitor(buffer)
    for _ in range(600):
        buffer.add(obs=0.0)
        monitor.measure_frozen()
    rows = [entry["rows"] for entry in monitor.to_dict()["frozen"]]
    assert (len(rows), rows[0], rows[-1]) == (256, 1, 600)
    assert np.diff(rows).max() <= 4


def test_an_agent_may_give_its_td_error_as_an_array():
    monitor = ReplayMonitor(TorchReplayBuffer(1))
    monitor.observe_uncopied("td", [np.array([1.0, 3.0])])
    monitor.observe_uncopied("td", [torch.tensor([4.0])])
    assert monitor.metrics()["replay/live/td/mean"] == 3
