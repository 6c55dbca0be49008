"""The time and memory of checking a million transitions, and the checks' share of a DQN run.

python -m experiments.studies.checks.speed
"""

import tempfile
import time
import tracemalloc

import numpy as np

from experiments.markdown import markdown
from rbtorch import ReplayMonitor, TorchReplayBuffer, check_buffer
from rbtorch.training import load_config, train

MILLION, EPISODE = 10**6, 1000


def vectors(num_envs, width):
    """A buffer of random walks."""
    buffer, rng = TorchReplayBuffer(MILLION, num_envs=num_envs), np.random.default_rng(0)
    length = min(EPISODE, MILLION // num_envs // 4)
    while len(buffer) < MILLION:
        changes = rng.standard_normal((length + 1, num_envs, width), np.float32)
        path, last = changes.cumsum(axis=0), np.arange(length)[:, None] == length - 1
        buffer.extend(
            obs=path[:-1],
            action=changes[1:, :, :6],
            reward=path[1:, :, 0],
            next_obs=path[1:],
            terminated=np.zeros((length, num_envs), bool),
            truncated=last.repeat(num_envs, axis=1),
        )
    return buffer


def images():
    """Stacks of four frames of 84 by 84: 56 GB, as views that slide along one array of noise."""
    rng, frame = np.random.default_rng(0), 84 * 84
    noise = rng.integers(256, size=MILLION + 1 + 4 * frame, dtype=np.uint8)
    stacks = np.lib.stride_tricks.as_strided(noise, (MILLION + 1, 4, 84, 84), (1, frame, 84, 1))
    return {
        "obs": stacks[:-1],
        "action": rng.integers(6, size=MILLION),
        "reward": rng.random(MILLION),
        "next_obs": stacks[1:],
        "terminated": rng.random(MILLION) < 1 / EPISODE,
    }


def cost(source):
    """CPU seconds, and the most memory in MB."""
    started = time.process_time()
    assert not check_buffer(source)
    seconds = time.process_time() - started
    tracemalloc.start()
    check_buffer(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f}", f"{peak / 1e6:.0f}"


def share_of_a_run():
    class Timed:
        seconds, check = 0.0, ReplayMonitor.check

    def check(monitor):
        started = time.process_time()
        findings = Timed.check(monitor)
        Timed.seconds += time.process_time() - started
        return findings

    ReplayMonitor.check = check
    config = load_config("experiment=dqn_cartpole wandb.mode=disabled report=false eval.every=0")
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        train(config, folder=folder)
    return Timed.seconds, time.process_time() - started


if __name__ == "__main__":
    rows = [
        ["17 floats, one environment", *cost(vectors(1, 17))],
        ["48 floats, 4,096 environments", *cost(vectors(4096, 48))],
        ["Images of 4 × 84 × 84", *cost(images())],
    ]
    print(markdown(["Observations", "Seconds", "MB"], rows))
    checks, whole = share_of_a_run()
    print(f"\nThe checks take {checks:.3f} s of dqn_cartpole's {whole:.1f}: {checks / whole:.2%}")
