"""Writers in threads and processes, the limit on the replay ratio, and deaths of either side."""

import gc
import multiprocessing
import os
import signal
import stat
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import psutil
import pytest
import torch

from rbtorch import ReplayMonitor, TorchReplayBuffer, samplers
from rbtorch._channel import MOST_IN_FLIGHT

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
FORK = multiprocessing.get_context("fork")
PATIENCE = 200


def transition(source, step, size=3):
    """Every field follows from the source and the step. An episode has 7 steps."""
    return {
        "obs": np.full(size, step, np.int32),
        "source": source,
        "reward": 1.0,
        "next_obs": np.full(size, step + 1, np.int32),
        "terminated": step % 7 == 6,
        "truncated": False,
    }


def write(writer, source, steps):
    with writer:
        for step in range(steps):
            writer.add(**transition(source, step))


def stored(buffer):
    return buffer.get(range(buffer.written - len(buffer), buffer.written), raw=True)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def started(target, *arguments, context=FORK):
    process = context.Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


@pytest.mark.filterwarnings("ignore:.*shared_seed")
def test_episodes_from_forked_and_spawned_writers_stay_whole():
    buffer = TorchReplayBuffer(
        3000, num_envs=3, n_step=3, gamma=0.5, sampler=samplers.Prioritized()
    )
    monitor = ReplayMonitor(buffer)
    # The spawned process needs no import of this file: it calls a method of the writer.
    steps = [transition(2, step) for step in range(700)]
    fields = {name: np.array([each[name] for each in steps]) for name in steps[0]}
    spawned = multiprocessing.get_context("spawn").Process(
        target=buffer.writer(2).extend, kwargs=fields
    )
    spawned.start()
    forked = [started(write, buffer.writer(env, chunk=5), env, 700) for env in (0, 1)]
    for process in [spawned, *forked]:
        process.join(PATIENCE)
        assert process.exitcode == 0
    until(lambda: len(buffer) == 2100)

    batch = buffer.sample(500)
    window = (7 - batch["obs"][:, 0] % 7).clamp(max=3)
    assert torch.equal(batch["next_obs"][:, 0], batch["obs"][:, 0] + window)
    assert torch.equal(batch["reward"], 2 - 2 * 0.5**window)
    episodes = buffer.sample_episodes(200)
    assert (episodes["obs"][..., 0] % 7 == torch.arange(7)).all()
    assert (episodes["source"] == episodes["source"][:, :1]).all()
    assert episodes["source"].unique().tolist() == [0, 1, 2]
    assert monitor.metrics()


def test_a_writer_of_a_range_stores_what_the_buffer_itself_would():
    rng = np.random.default_rng(0)
    ours, direct = (TorchReplayBuffer(99, num_envs=4, dtypes={"x": "bfloat16"}) for _ in range(2))
    x, mask = rng.random((20, 4, 2)), (rng.random((20, 4)) < 0.7) & [False, True, True, False]
    counts = [[0] * 4] * 19 + [[0.5] * 4]  # Whole numbers, until a fraction widens them.
    with ours.writer(range(1, 3), chunk=3) as writer:
        writer.extend(
            x=x[:9, 1:3], count=[each[1:3] for each in counts[:9]], env_mask=mask[:9, 1:3]
        )
        for step in range(9, 20):
            writer.add(x=x[step, 1:3], count=counts[step][1:3], env_mask=mask[step, 1:3])
    for step in range(20):
        direct.add(x=x[step], count=counts[step], env_mask=mask[step])
    torch.testing.assert_close(dict(stored(ours)), dict(stored(direct)), rtol=0, atol=0)
    ids = np.arange(len(direct))
    assert ours.stored_rows(ids)[1].tolist() == direct.stored_rows(ids)[1].tolist()


def test_bad_input_is_refused_at_once_and_loses_nothing():
    buffer = TorchReplayBuffer(9, num_envs=2)
    for env, message in [(2, "no environment 2"), (-1, "env must"), (range(10**12), "no env")]:
        with pytest.raises(ValueError, match=message):
            buffer.writer(env)
    with pytest.raises(ValueError, match="none twice"):
        buffer.writer([1, 1])
    buffer.add(x=np.zeros((2, 3), np.uint8))
    with buffer.writer(1) as writer:
        writer.add(x=[1, 1, 1])
        for fields, message in [({"x": [1, 2]}, "shape"), ({"x": [1, 2, 300]}, "cannot hold")]:
            with pytest.raises(ValueError, match=message):
                writer.add(**fields)
        writer.add(x=[2, 2, 2])
    assert stored(buffer)["x"][:, 0].tolist() == [0, 0, 1, 2]
    with pytest.raises(ValueError, match="closed"):
        writer.add(x=[3, 3, 3])


def test_a_refusal_by_the_owner_reaches_the_writer():
    buffer = TorchReplayBuffer(9, deduplicate=True)
    with pytest.raises(ValueError, match="deduplicate needs"), buffer.writer(0) as writer:
        writer.add(obs=1.0)
    assert len(buffer) == 0


def test_a_second_writer_of_an_environment_ends_the_first_and_its_episode():
    buffer = TorchReplayBuffer(9, num_envs=2)
    first, second, other = buffer.writer(0), buffer.writer(0), buffer.writer(1)
    for writer in (other, first, second):
        writer.add(reward=1.0, truncated=False)
        writer.flush()
    with pytest.raises(ConnectionError, match="taken over environment 0"), first:
        first.add(reward=1.0, truncated=False)
    assert stored(buffer)["truncated"].tolist() == [False, True, False]


def test_a_fork_does_not_send_its_parents_transitions_again():
    buffer = TorchReplayBuffer(9)
    writer = buffer.writer(0)
    writer.add(x=1)
    started(writer.flush).join(PATIENCE)
    writer.close()
    assert len(buffer) == 1


def test_only_its_user_can_reach_the_owner_and_nothing_stays_behind():
    def listening():
        return {each.laddr for each in psutil.Process().net_connections("all")}

    gc.collect()
    before, threads, buffer = listening(), set(threading.enumerate()), TorchReplayBuffer(9)
    writer = buffer.writer(0)
    writer.add(x=1)
    [address] = listening() - before - {""}
    assert stat.S_IMODE(os.stat(os.path.dirname(address)).st_mode) == 0o700
    del buffer
    gc.collect()
    with pytest.raises(ConnectionError, match="owner has ended"):
        writer.flush()
    assert not os.path.exists(os.path.dirname(address))
    until(lambda: set(threading.enumerate()) <= threads)


def test_the_limit_holds_back_whichever_side_is_ahead():
    def write_for_ever(writer):
        for step in count():
            writer.add(**transition(0, step))
            added[0] = step + 1

    buffer, added = TorchReplayBuffer(10_000), [0]
    buffer.limit_replay_ratio(4, warmup=100, slack=50)
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write_for_ever, buffer.writer(0, chunk=10))
        try:
            until(lambda: buffer.written >= 150)
            time.sleep(0.2)
            assert buffer.written < 160 and added[0] <= 160 + 10 * MOST_IN_FLIGHT
            sampled = 0
            for size in [32] * 100 + [400]:  # The last is more than the slack allows.
                sampled += len(buffer.sample(size).ids)
                assert 0 <= 4 * (buffer.written - 100) - sampled < max(4 * 50, size) + 4 * 10
            sampled += buffer.sample_sequences(50, 5).mask.sum()
            sampled += buffer.sample_episodes(100).mask.sum() + len(buffer.sample(1).ids)
            assert 0 <= 4 * (buffer.written - 100) - sampled < 400 + 4 * 10
        finally:
            buffer.close_writers()
        assert isinstance(writing.exception(PATIENCE), ConnectionError)
    with pytest.raises(ConnectionError, match="every writer has closed or died"):
        buffer.sample(5000)
    buffer.limit_replay_ratio(1, timeout=0.01)
    buffer.writer(0)
    with pytest.raises(TimeoutError, match="nothing was written"):
        buffer.sample(1)
    buffer.limit_replay_ratio(None)
    assert len(buffer.sample(1).ids) == 1


@pytest.mark.parametrize("size", [3, 20_000])  # A chunk of the larger does not fit in a socket.
def test_writers_killed_at_random_lose_at_most_a_chunk_and_tear_nothing(size):
    def write_for_ever(writer, source):
        for step in count():
            writer.add(**transition(source, step, size))
            added[source] = step + 1

    buffer, added = TorchReplayBuffer(200_000 if size == 3 else 300), FORK.RawArray("q", 8)
    rng, start = np.random.default_rng(0), 0
    for source in range(8):
        process = started(write_for_ever, buffer.writer(0, chunk=4), source)
        until(lambda: added[source] > 8)  # noqa: B023
        time.sleep(rng.random() / 100)
        process.kill(), process.join()
        buffer.close_writers()
        assert -1 <= added[source] - (buffer.written - start) <= 4
        rows = buffer.get(range(max(start, buffer.written - len(buffer)), buffer.written))
        steps = (rows.ids - start)[:, None]
        assert (rows["obs"] == steps).all() and (rows["next_obs"] == steps + 1).all()
        assert (rows["source"] == source).all() and not rows["truncated"].any()
        if buffer.written - len(buffer) < start:
            last = buffer.get([start - 1])
            assert last["terminated"] != last["truncated"]
        start = buffer.written


@pytest.mark.parametrize("is_held_back", [False, True])
def test_the_writers_of_a_killed_owner_get_an_error_and_end(is_held_back, tmp_path, monkeypatch):
    def write_until_an_error(writer, env):
        with pytest.raises(ConnectionError, match="owner has ended"):
            write(writer, env, 10**9)
        told[env] = True

    def own():
        buffer = TorchReplayBuffer(1000, num_envs=2)
        buffer.limit_replay_ratio(1 if is_held_back else None)
        for env in (0, 1):
            FORK.Process(target=write_until_an_error, args=(buffer.writer(env), env)).start()
        until(lambda: buffer.written >= 1000)
        # It inherits the owner's sockets, and lives until both writers have been told.
        FORK.Process(target=until, args=(lambda: all(told),)).start()
        ready.set()
        signal.pause()

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    told, ready = FORK.RawArray("b", 2), FORK.Event()
    owner = FORK.Process(target=own)
    owner.start()
    assert ready.wait(PATIENCE)
    children = psutil.Process(owner.pid).children()
    owner.kill()
    until(lambda: not any(map(is_alive, children)))
    assert (len(children), list(told)) == (3, [1, 1])


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
