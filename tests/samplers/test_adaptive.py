"""`Adaptive`, under critics whose error is a known function of a row."""

import numpy as np
import pytest
import torch
from scipy import stats

from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers


def run(buffer, td_error, steps, after=lambda batch: None):
    for _ in range(steps // 10):
        buffer.extend(obs=np.random.default_rng(buffer.written).normal(size=10))
        buffer.sampler.adapt(buffer, td_error)
        after(buffer.sample(16))
    return buffer.sampler.window


def new_buffer(min_share=0, **options):
    sampler = samplers.Adaptive(min_share=min_share, **options)
    return TorchReplayBuffer(50_000, sampler=sampler, seed=0)


def grows_with_age(batch):
    return 1 + batch.ages / 2000


def test_it_settles_where_the_ratio_meets_its_target():
    # Fresh rows have ages near 100, and replayed ones half the window.
    exact = 2 * (2000 * (1.05 / 0.6 - 1) - 100)
    window = run(new_buffer(min_window=100, target=0.6), grows_with_age, 30_000)
    assert window == pytest.approx(exact, rel=0.1)


def test_it_stops_at_its_floor_and_grows_back_when_the_critic_overfits():
    buffer, seen = new_buffer(min_window=1500), np.zeros(50_000, bool)
    assert run(buffer, grows_with_age, 6000) == 1500

    def by_heart(batch):
        return torch.from_numpy(np.where(seen[batch.ids], 1.0, 3.0))

    def learn(batch):
        seen[batch.ids] = True

    seen[: buffer.written] = True
    assert run(buffer, by_heart, 3000, learn) == len(buffer)


def test_its_floor_rises_with_the_rows_in_the_buffer():
    buffer = new_buffer(min_window=100, target=5, min_share=0.25)
    assert [run(buffer, grows_with_age, 4000) for _ in range(2)] == [1000, 2000]
    assert max(buffer.sample(2000).ages) == 1999


def test_batches_are_uniform_over_the_window_and_the_monitor_knows_it():
    buffer = new_buffer(min_window=400, target=1)
    monitor = ReplayMonitor(buffer)
    assert run(buffer, grows_with_age, 8000) == 400
    ages = torch.cat([buffer.sample(100).ages for _ in range(300)]).numpy()
    assert stats.chisquare(np.bincount(ages, minlength=400)).pvalue > 0.001
    assert ages.max() == 399
    assert monitor.metrics()["replay/window"] == 400
    assert monitor.summary()["obs"].data_noise == pytest.approx(100 / 400, abs=0.05)


def test_a_saved_buffer_carries_on_exactly(tmp_path):
    buffer = new_buffer(min_window=100)
    run(buffer, lambda batch: batch["obs"] * grows_with_age(batch), 2130)
    buffer.save(tmp_path / "buffer")
    results = []
    for each in (buffer, TorchReplayBuffer.load(tmp_path / "buffer")):
        window = run(each, lambda batch: batch["obs"] * grows_with_age(batch), 1000)
        results.append((window, each.sample(8).ids.tolist()))
    assert results[0] == results[1]
    assert 100 < window < 3000


def test_bad_signals_are_named_or_ignored():
    with pytest.raises(ValueError, match="a value for each of"):
        run(new_buffer(min_window=10), lambda batch: batch["obs"].mean(), 300)
    with pytest.raises(ValueError, match="the buffer that this sampler serves"):
        samplers.Adaptive().adapt(new_buffer(), grows_with_age)
    assert run(new_buffer(min_window=10), lambda batch: batch["obs"] * np.nan, 600) == 600


def test_a_run_logs_its_window_and_learns_the_same_with_the_monitor_off_or_a_stop(lab):
    settings = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] warmup=100 "
    settings += "update_every=8 sampler=adaptive sampler.min_window=50 sampler.target=20"
    settings += " sampler.min_share=0"
    lab.train("whole", f"{settings} steps=900 monitor.enabled=true")
    lab.train("stopped", f"{settings} steps=510")
    lab.resume("stopped", "steps=900")
    assert lab.weights("whole") == lab.weights("stopped")
    assert (
        lab.metrics("whole")[-1]["replay/window"]
        == lab.metrics("stopped")[-1]["replay/window"]
        < 200
    )


def test_it_moves_with_many_environments_and_long_windows():
    buffer = TorchReplayBuffer(
        10**5, sampler=samplers.Adaptive(500, min_share=0), num_envs=128, n_step=5, seed=0
    )
    for step in range(100):
        obs, flags = np.full(128, float(step)), np.zeros(128, bool)
        buffer.add(obs=obs, next_obs=obs + 1, reward=obs, terminated=flags)
        buffer.sampler.adapt(buffer, grows_with_age)
        buffer.sample(16)
    assert buffer.sampler.window < 3000
