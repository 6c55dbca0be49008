"""The effective batch size of sequences and of dependent environments, against exact values."""

import numpy as np
import pytest
import torch
from pytest import approx

from experiments.studies import dependent_batches as study
from experiments.studies.calibration import ar1
from rbtorch import ReplayMonitor, TorchReplayBuffer

pytestmark = pytest.mark.filterwarnings("ignore:the replay buffer shows")


@pytest.mark.parametrize("name", study.CASES)
def test_the_value_is_near_the_truth_and_the_interval_holds_it(name):
    _, error, coverage = study.accuracy(study.CASES[name], range(4))
    assert error < 0.2
    assert coverage >= 0.75


def test_copies_are_counted_and_independent_environments_are_left_alone():
    copies, _ = study.shared_seeds(0, [3, 1, 2], 0.9, 600, 64)
    assert (copies.distinct_envs, copies.prediction_is_trusted) == (3, False)
    apart, _ = study.shared_seeds(0, [1] * 6, 0.9, 600, 64)
    assert (apart.distinct_envs, apart.envs_move_together) == (6, False)


def test_a_shared_shock_is_named_and_widens_the_interval_down_to_the_truth():
    stats, truth = study.shared_shock(0, 0.5, 16, 0.95, 1000, 512)
    assert stats.envs_move_together
    assert stats.worth_interval[0] < truth < stats.worth / 2


def test_other_shapes_of_batch_are_priced_as_drawing_them_would():
    stats, _ = study.sequences(0, 16, 32, 0.9, 8000)
    assert [shape[:2] for shape in stats.worth_by_shape] == [(16, 32), (64, 8), (64, 32), (16, 128)]
    for count, length, worth in stats.worth_by_shape:
        assert worth == approx(study.sequences(0, count, length, 0.9, 8000)[1], rel=0.15)
    assert stats.status == "sequences"


@pytest.mark.parametrize("draw", ["episodes", "burn-in"])
def test_padded_batches_vary_as_those_really_drawn(draw):
    buffer = TorchReplayBuffer(20_000, seed=0)
    monitor, rng = ReplayMonitor(buffer), np.random.default_rng(0)
    buffer.extend(obs=ar1(0, 20_000, 0.8, 4), done=rng.random(20_000) < 0.05)
    means = []
    for _ in range(150):
        if draw == "episodes":
            batch, start = buffer.sample_episodes(8), 0
        else:
            batch, start = buffer.sample_sequences(8, 30, burn_in=10), 10
        means.append(batch["obs"][:, start:][batch.mask[:, start:]].mean(dim=0))
    assert monitor.summary()["obs"].worth == approx(
        1 / torch.stack(means).var(dim=0).mean().item(), rel=0.2
    )


@pytest.mark.parametrize("takes_sequences", [False, True])
def test_the_gradient_of_sequences_has_the_worth_of_the_signal_that_it_averages(takes_sequences):
    buffer = TorchReplayBuffer(8000, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=ar1(0, 8000, 0.9, 32), done=np.zeros(8000, bool))
    for _ in range(10):
        buffer.sample_sequences(16, 40, burn_in=8)

    def gradient(batch):
        return (batch["obs"][batch["loss_mask"]] if takes_sequences else batch["obs"]).mean(dim=0)

    monitor.measure_frozen(gradient=gradient, sequences=takes_sequences)
    data_noise = study.variance_of_mean(0.9, 8000)
    truth = 1 / (data_noise + (study.variance_of_mean(0.9, 32) - data_noise) / 16)
    assert monitor.metrics()["replay/gradient/worth"] == approx(truth, rel=0.2)


def test_the_gradient_counts_copies_once_and_no_interval_is_a_point():
    buffer = TorchReplayBuffer(16_000, num_envs=16, seed=0)
    monitor = ReplayMonitor(buffer)
    obs = ar1(0, 1000, 0.8, 1, 32).repeat(16, axis=1)
    buffer.extend(obs=obs, reward=np.tile(np.arange(1000)[:, None] % 2, 16))
    buffer.sample(1024)
    monitor.measure_frozen(gradient=lambda batch: batch["obs"].mean(dim=0))
    metrics = monitor.metrics()
    truth = 1 / (study.variance_of_mean(0.8, 1000) + 1 / 1024)
    assert metrics["replay/gradient/worth"] == approx(truth, rel=0.3)
    lows = [key for key in metrics if key.endswith("_low")]
    assert "replay/reward/worth_low" in lows
    assert all(metrics[key] < metrics[key.replace("_low", "_high")] for key in lows)
