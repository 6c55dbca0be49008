"""The gradient's noise against every row's gradient, the fresh TD ratio, and ages."""

import numpy as np
import pytest
import torch
from pytest import approx

from experiments.studies.calibration import ar1
from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers

LENGTH = 25


class Regression:
    """A small network, on episodes that each have an offset of their own."""

    def __init__(self, width=8):
        torch.manual_seed(0)
        layers = torch.nn.Linear(6, width), torch.nn.Tanh(), torch.nn.Linear(width, 6)
        self.network = torch.nn.Sequential(*layers)

    def rows(self, seed, count):
        rng = np.random.default_rng(seed)
        obs, target = rng.normal(size=(2, count // LENGTH, 6)).repeat(LENGTH, axis=1)
        obs, target = (np.float32(each + rng.normal(size=(count, 6))) for each in (obs, target))
        return {"obs": obs, "target": target + 0.3, "done": np.arange(count) % LENGTH == LENGTH - 1}

    def gradient(self, batch):
        losses = (self.network(batch["obs"]) - batch["target"]).square().sum(dim=1)
        found = torch.autograd.grad((batch.weights * losses).mean(), [*self.network.parameters()])
        return torch.cat([each.flatten() for each in found])

    def every_gradient(self, rows):
        def loss(parameters, obs, target):
            outputs = torch.func.functional_call(self.network, parameters, obs)
            return (outputs - target).square().sum()

        parameters = {name: each.detach() for name, each in self.network.named_parameters()}
        inputs = (torch.from_numpy(rows[name]) for name in ("obs", "target"))
        found = torch.vmap(torch.func.grad(loss), (None, 0, 0))(parameters, *inputs)
        return torch.cat([each.flatten(1) for each in found.values()], dim=1).numpy()


@pytest.mark.parametrize(
    ("count", "width", "sampler"),
    [
        (2000, 8, samplers.Uniform),
        (40_000, 8, samplers.Uniform),
        (2000, 700, samplers.Uniform),
        (4000, 8, samplers.Recency),
        (4000, 8, samplers.Prioritized),
    ],
    ids=["read whole", "sampled", "a long gradient", "recency", "prioritized"],
)
def test_the_gradients_figures_are_those_of_every_rows_gradient(count, width, sampler):
    task, batch_size = Regression(width), 128
    rows = task.rows(0, count)
    buffer = TorchReplayBuffer(count, sampler=sampler(), seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(**rows)
    gradients, chances, left = task.every_gradient(rows), np.ones(count), 1
    if sampler is samplers.Uniform:
        left = (count - batch_size) / (count - 1)
    elif sampler is samplers.Recency:
        chances = 0.5 ** (np.arange(count)[::-1] / 1000)
    else:
        buffer.update_priorities(np.arange(count), np.linalg.norm(gradients, axis=1))
        chances = np.linalg.norm(gradients, axis=1) ** 0.6
        gradients = gradients * (chances**-0.4)[:, None]
    buffer.sample(batch_size)
    monitor.measure_frozen(gradient=task.gradient)

    shares = np.float32(chances / chances.sum())
    mean = shares @ gradients
    weighted = shares[:, None] * (gradients - mean)
    spread = (weighted * (gradients - mean)).sum()
    data_noise = (weighted.reshape(-1, LENGTH, len(mean)).sum(axis=1) ** 2).sum()
    variance = data_noise + spread * left / batch_size
    worth, metrics = (spread + data_noise) / variance, monitor.metrics()
    assert metrics["replay/gradient/worth"] == approx(worth, rel=0.1)
    assert metrics["replay/gradient/worth_low"] < worth < metrics["replay/gradient/worth_high"]
    assert metrics["replay/gradient/data_noise"] == approx(data_noise / variance, abs=0.06)
    assert metrics["replay/gradient/sampling_noise"] == approx(1 - data_noise / variance, abs=0.06)
    assert metrics["replay/gradient/noise_scale"] == approx(spread / (mean @ mean), rel=0.2)


def test_a_mean_gradient_that_is_lost_in_the_noise_gives_a_floor():
    rows = ar1(0, 100_000, 0, 200)
    buffer = TorchReplayBuffer(len(rows), seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=rows - rows.mean(axis=0))
    buffer.sample(32)
    monitor.measure_frozen(gradient=lambda batch: batch["obs"].mean(dim=0))
    latest = monitor.to_dict()["frozen"][-1]
    assert latest["gradient_noise_scale_is_a_floor"]
    assert latest["gradient_noise_scale"] > 8000
    assert latest["gradient_worth"] == approx(32, rel=0.02)


@pytest.mark.parametrize("rows", [1, 2, 5, 40])
@pytest.mark.parametrize("scale", [1, 0, np.nan])
def test_few_rows_or_a_useless_gradient_raise_nothing(rows, scale):
    buffer = TorchReplayBuffer(100, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=ar1(0, rows, 0, 3))
    buffer.sample(4)
    monitor.measure_frozen(
        td_error=lambda batch: scale * batch["obs"][:, 0],
        gradient=lambda batch: scale * batch["obs"].mean(dim=0),
    )
    metrics = monitor.metrics()
    assert np.isfinite(list(metrics.values())).all()
    assert ("replay/gradient/worth" in metrics) == (scale == 1 and rows >= 8)


@pytest.mark.parametrize("sampler", [samplers.Uniform, samplers.Prioritized, samplers.Reshuffle])
@pytest.mark.parametrize("capacity", [60, 5000])
def test_a_critic_that_learns_rows_by_heart_has_that_ratio(sampler, capacity):
    """A row's error falls to a third once a batch has held it."""
    errors = np.random.default_rng(0).exponential(size=3000)
    seen = np.zeros(len(errors), bool)
    buffer = TorchReplayBuffer(capacity, sampler=sampler(), seed=0)
    monitor = ReplayMonitor(buffer)

    def td_error(batch):
        return -torch.from_numpy(errors * np.where(seen, 1 / 3, 1))[batch.ids]

    for step in range(len(errors)):
        buffer.add(obs=float(step))
        if step % 50 == 0:
            monitor.measure_fresh(td_error)
        batch = buffer.sample(8)
        seen[batch.ids] = True
        if sampler is samplers.Prioritized:
            buffer.update_priorities(batch.ids, td_error(batch).abs())
    metrics = monitor.metrics()
    assert metrics["replay/fresh_td_ratio"] == approx(3, rel=0.2)
    assert 1 < metrics["replay/fresh_td_ratio_low"] < 3 < metrics["replay/fresh_td_ratio_high"]


def test_rows_whose_n_step_window_is_still_short_are_not_fresh_rows():
    buffer = TorchReplayBuffer(100, n_step=5, gamma=1, seed=0)
    monitor = ReplayMonitor(buffer)
    for step in range(400):
        buffer.add(obs=float(step), next_obs=step + 1.0, reward=1.0, terminated=False)
        buffer.sample(8)
    monitor.measure_frozen(td_error=lambda batch: batch["reward"])
    assert monitor.metrics()["replay/fresh_td_ratio"] == approx(1)


def test_the_error_by_age_of_row():
    buffer = TorchReplayBuffer(4000, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=np.arange(5000.0))
    monitor.measure_frozen(td_error=lambda batch: -2.0 * batch.ages)
    points = monitor.to_dict()["frozen"][-1]["td_by_age"]
    assert points["x"] == approx(np.arange(250, 4000, 500), rel=0.01)
    assert points["y"] == approx(2 * np.array(points["x"]), rel=0.01)


@pytest.mark.parametrize(("every", "burst"), [(1, 1), (4, 1), (50, 200)])
def test_the_age_in_updates_is_that_of_a_count_kept_by_hand(every, burst):
    buffer = TorchReplayBuffer(300, seed=0)
    monitor, updates_before, ages = ReplayMonitor(buffer), [], []
    for step in range(1, 2501):
        updates_before.append(len(ages))
        buffer.add(obs=float(step))
        for _ in range(burst if step % every == 0 and step > 100 else 0):
            ages.append(
                np.mean([len(ages) - updates_before[i] for i in buffer.sample(32).ids.tolist()])
            )
    assert monitor.metrics()["replay/age_in_updates"] == approx(np.mean(ages[-256:]))


@pytest.mark.parametrize("capacity", [200, 500])
def test_a_buffer_of_few_episodes_does_not_vouch_for_the_gradients_worth(capacity):
    for seed in range(5):
        buffer = TorchReplayBuffer(capacity, seed=0)
        monitor = ReplayMonitor(buffer)
        episodes = ar1(seed, 200, 0.98, 10, 4).swapaxes(0, 1).reshape(-1, 4)
        buffer.extend(obs=episodes, done=np.arange(2000) % 200 == 199)
        buffer.sample(128)
        monitor.measure_frozen(gradient=lambda batch: batch["obs"].mean(dim=0))
        assert monitor.metrics()["replay/gradient/worth_low"] < 2
        assert monitor.metrics()["replay/gradient/data_noise"] > 0.7
