"""A buffer on a device gives the CPU's batches, and does not make the host wait."""

import copy

import numpy as np
import pytest
import torch

from rbtorch import Mixture, ReplayMonitor, TorchReplayBuffer, samplers
from rbtorch.replay.batch import ATTRIBUTES
from rbtorch.replay.reading.on_device import ages_on_device
from tests.standin_device import transfers

ENVS = 6
SAMPLERS = [
    samplers.Uniform(),
    samplers.Uniform(replacement=True),
    samplers.Recency(half_life_share=0.3),
]
SAMPLERS += [samplers.Stratified(), samplers.Combined()]


def steps(count):
    """Steps of environments that reset on the next step, and sometimes without a flag."""
    rng = np.random.default_rng(0)
    obs, resetting = rng.random((ENVS, 3), np.float32), np.zeros(ENVS, bool)
    for _ in range(count):
        next_obs, ends = rng.random((ENVS, 3), np.float32), rng.random(ENVS) < 0.15
        step = {"obs": obs, "next_obs": next_obs, "reward": rng.random(ENVS), "terminated": ends}
        step |= {"token": rng.integers(2**16, size=ENVS).astype(np.uint16), "env_mask": ~resetting}
        yield {name: torch.from_numpy(value) for name, value in step.items()}
        obs, resetting = next_obs + (rng.random((ENVS, 1)) < 0.05), ends & ~resetting


def moved(step):
    return {name: value.to("gpu") for name, value in step.items()}


def pair(capacity, sampler=None, **options):
    options |= {"num_envs": ENVS, "seed": 0}
    return [
        TorchReplayBuffer(capacity, device=device, sampler=copy.deepcopy(sampler), **options)
        for device in ("cpu", "gpu")
    ]


def warmed_up(buffers, count, draw):
    """The steps after the first five, which learn the fields and look for jumps."""
    stream = steps(5 + count)
    for _, step in zip(range(5), stream, strict=False):
        buffers[0].add(**step), buffers[1].add(**moved(step))
    for each in buffers:
        draw(each), len(each)
    return [(step, moved(step)) for step in stream]


def assert_alike(found, expected, attributes=ATTRIBUTES):
    assert {each.device.type for each in found.values()} == {"gpu"}
    torch.testing.assert_close(dict(found.to("cpu")), dict(expected))
    for name in attributes:
        torch.testing.assert_close(getattr(found, name).cpu(), getattr(expected, name))


def run_beside_the_cpu(buffers, draw, count=8, attributes=ATTRIBUTES):
    stream = warmed_up(buffers, count, draw)
    with transfers() as counted:
        batches = [buffers[1].add(**step) or draw(buffers[1]) for _, step in stream]
    for (step, _), batch in zip(stream, batches, strict=True):
        buffers[0].add(**step)
        assert_alike(batch, draw(buffers[0]), attributes)
    assert len(buffers[1]) == len(buffers[0]) and buffers[1].written == buffers[0].written
    return counted


@pytest.mark.parametrize(
    ("capacity", "sampler"),
    [(70, SAMPLERS[0]), (70, SAMPLERS[2]), (8, SAMPLERS[0])],
    ids=str,
)
def test_n_step_batches_need_no_read_and_one_upload(capacity, sampler):
    buffers = pair(capacity, sampler, n_step=3)
    counted = run_beside_the_cpu(buffers, lambda buffer: buffer.sample(8), count=10)
    assert (counted.reads, counted.uploads) == (0, 10), counted


@pytest.mark.parametrize("options", [{"pad": True}, {"burn_in": 2, "cross_episodes": True}])
def test_padded_sequences_need_no_read(options):
    counted = run_beside_the_cpu(
        pair(70),
        lambda buffer: buffer.sample_sequences(4, 5, **options),
        10,
        [*ATTRIBUTES, "first"],
    )
    assert (counted.reads, counted.uploads) == (0, 10), counted


@pytest.mark.parametrize("sampler", SAMPLERS, ids=str)
def test_the_device_draws_what_the_sampler_would(sampler):
    for size, batch_size in (1, 1), (2, 2), (200, 200), (230, 200), (10**9, 50):
        fill, rngs = samplers.Fill(size, size, size + 1), map(np.random.default_rng, [size] * 2)
        unread = torch.tensor(size, device="gpu")
        found = ages_on_device(sampler, unread, fill.capacity, batch_size, next(rngs))
        assert found.tolist() == sampler.draw(fill, batch_size, next(rngs)).tolist()


def test_priorities_cost_one_read_an_update():
    def learn(buffer):
        batch = buffer.sample(8)
        buffer.update_priorities(batch.ids, batch["reward"] * 3)
        return batch

    assert run_beside_the_cpu(pair(70, samplers.Prioritized(), n_step=2), learn).reads == 8


def test_a_bad_priority_that_waited_on_the_device_is_refused_by_the_next_draw():
    buffer = pair(70, samplers.Prioritized())[1]
    for step in steps(3):
        buffer.add(**moved(step))
    batch = buffer.sample(4)
    buffer.update_priorities(batch.ids, -batch["reward"])
    with pytest.raises(ValueError, match="finite and not negative"):
        buffer.sample(4)
    assert buffer.sample(4).weights.tolist() == [1] * 4


def test_the_monitor_hears_of_everything_in_a_few_copies():
    buffers = pair(100)
    monitors = [ReplayMonitor(each) for each in buffers]
    assert run_beside_the_cpu(buffers, lambda buffer: buffer.sample(8), 30).reads <= 4
    assert monitors[1].metrics() == pytest.approx(monitors[0].metrics())
    assert monitors[1].to_dict()["buffer"]["batches"] == 31


@pytest.mark.parametrize("options", [{}, {"deduplicate": True}])
def test_calls_that_read_agree_with_the_cpu(options, tmp_path):
    buffers = pair(70, **options)
    for step in steps(15):
        buffers[0].add(**step), buffers[1].add(**moved(step))
    for buffer in buffers:
        batch = buffer.sample(9)
        buffer.update(batch.ids, obs=batch["obs"] * 2, terminated=batch["reward"] > 0.5)
    buffers[1].save(tmp_path / "buffer")
    buffers[1] = TorchReplayBuffer.load(tmp_path / "buffer", device="gpu")
    for draw in (lambda x: x.sample_episodes(3), lambda x: x.sample_sequences(3, 2)):
        assert_alike(draw(buffers[1]), draw(buffers[0]), [*ATTRIBUTES, "first"])


def test_a_mixture_needs_no_read():
    buffers, others = pair(70, n_step=2), pair(30, n_step=1)
    warmed_up(others, 0, lambda buffer: buffer.sample(2))
    mixtures = {x: Mixture({x: 3, y: 1}) for x, y in zip(buffers, others, strict=True)}
    assert run_beside_the_cpu(buffers, lambda x: mixtures[x].sample(4), 3).reads == 0


def test_a_step_from_the_host_is_one_upload():
    buffer, (first, second) = pair(70)[1], steps(2)
    buffer.add(**first)
    with transfers() as counted:
        buffer.add(**second)
    assert (counted.reads, counted.uploads) == (0, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"token": torch.full((ENVS,), -1)}, "cannot hold -1"),
        ({"obs": torch.zeros(ENVS, 4)}, "'obs' has shape"),
        ({"env_mask": torch.ones(ENVS)}, "env_mask must be booleans"),
    ],
)
def test_bad_tensors_are_refused_before_anything_is_written(change, message):
    buffer, step = pair(70)[1], next(steps(1))
    buffer.add(**moved(step))
    with pytest.raises(ValueError, match=message):
        buffer.add(**moved(step | change))
    assert buffer.written == ENVS
