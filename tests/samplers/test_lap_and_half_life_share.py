import numpy as np
import pytest
from scipy import stats

from rbtorch import TorchReplayBuffer, samplers


def assert_drawn_in_proportion(buffer, masses):
    counts = np.bincount(buffer.sample(20_000)["x"], minlength=len(masses))
    assert stats.chisquare(counts, 20_000 * masses / masses.sum()).pvalue > 1e-3


def test_lap_draws_by_priorities_of_at_least_1_without_weights(tmp_path):
    buffer = TorchReplayBuffer(6, sampler=samplers.LAP(alpha=0.5), seed=0)
    buffer.extend(x=np.arange(5))
    buffer.update_priorities(range(5), [0, 0.3, 1, 4, 9])
    buffer.add(x=5)
    buffer.save(tmp_path / "buffer")
    for each in (buffer, TorchReplayBuffer.load(tmp_path / "buffer")):
        assert repr(each.sampler) == "LAP(alpha=0.5)"
        assert_drawn_in_proportion(each, np.array([1, 1, 1, 2, 3, 3]))
        assert (each.sample(50).weights == 1).all()
    with pytest.raises(ValueError, match="not negative"):
        buffer.update_priorities([0], [-1])


def test_a_half_life_that_is_a_share_follows_the_capacity():
    buffer = TorchReplayBuffer(40, sampler=samplers.Recency(half_life_share=0.1), seed=0)
    buffer.extend(x=np.arange(20)[::-1].copy())
    for capacity in (40, 80):
        buffer.resize(capacity)
        masses = 0.5 ** (np.arange(20) / (capacity / 10))
        assert_drawn_in_proportion(buffer, masses)
        stated = buffer.sampler.age_distribution(20, 8).shares()
        np.testing.assert_allclose(stated / stated.sum(), masses / masses.sum())
    with pytest.raises(ValueError, match="half_life_share must be"):
        samplers.Recency(half_life_share=0)


@pytest.mark.parametrize("sampler", ["lap", "recency sampler.half_life_share=0.1"])
def test_a_run_uses_them_and_resumes_exactly(lab, sampler):
    settings = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] batch_size=8"
    settings += f" warmup=20 buffer.capacity=50 monitor.enabled=true sampler={sampler}"
    lab.train("whole", f"{settings} steps=60")
    lab.train("stopped", f"{settings} steps=40")
    lab.resume("stopped", "steps=60")
    assert lab.weights("stopped") == lab.weights("whole")
    saved = TorchReplayBuffer.load("whole/checkpoint/buffer-60.safetensors").sampler
    assert saved.get_state()["masses"].max() > 1 if sampler == "lap" else saved.half_life_share
