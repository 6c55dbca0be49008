"""One process writes and the owner samples, both as fast as they can: rbtorch, cpprb and TorchRL.

pip install ".[bench]"
python -m experiments.benchmarks.writers [--seconds 1] [--turns 3]
"""

import argparse
import logging
import multiprocessing
import statistics
import time

import cpprb
import numpy as np
import torch
from tensordict import TensorDict
from torchrl.data import LazyTensorStorage, ReplayBuffer

from experiments.benchmarks.buffer_contenders import Setup, steps_of
from experiments.markdown import markdown
from rbtorch import TorchReplayBuffer

FORK = multiprocessing.get_context("fork")
SETUP, BATCH_SIZE, CHUNK = Setup(100_000, (17,)), 256, 256


class Rbtorch:
    name = "rbtorch"

    def __init__(self, steps):
        self.buffer = TorchReplayBuffer(SETUP.capacity)
        self.buffer.extend(**steps)

    def writing(self, fields, is_chunk):
        writer = self.buffer.writer(0)
        write = writer.extend if is_chunk else writer.add
        return lambda: write(**fields)

    def sample(self):
        return self.buffer.sample(BATCH_SIZE)


class Cpprb:
    name = "cpprb"

    def __init__(self, steps):
        layout = {k: {"shape": v.shape[1:] or 1, "dtype": v.dtype} for k, v in steps.items()}
        self.buffer = cpprb.MPReplayBuffer(SETUP.capacity, layout, ctx=FORK)
        self.buffer.add(**steps)

    def writing(self, fields, is_chunk):
        return lambda: self.buffer.add(**fields)

    def sample(self):
        return {k: torch.from_numpy(v) for k, v in self.buffer.sample(BATCH_SIZE).items()}


class TorchRL:
    name = "TorchRL"

    def __init__(self, steps):
        self.buffer = ReplayBuffer(storage=LazyTensorStorage(SETUP.capacity))
        self.buffer.extend(TensorDict(steps, [len(steps["reward"])]))
        self.buffer.share(True)

    def writing(self, fields, is_chunk):
        data = TensorDict(fields, [CHUNK] if is_chunk else [])
        write = self.buffer.extend if is_chunk else self.buffer.add
        return lambda: write(data)

    def sample(self):
        return self.buffer.sample(BATCH_SIZE)


def rates(contender, fields, is_chunk, seconds):
    """Transitions written and batches sampled in a second."""
    write, calls, stop = contender.writing(fields, is_chunk), FORK.RawValue("q"), FORK.RawValue("b")

    def keep_writing():
        while not stop.value:
            write()
            calls.value += 1

    process = FORK.Process(target=keep_writing)
    process.start()
    while calls.value < 2 * CHUNK and process.is_alive():
        contender.sample()
    batches, before, start = 0, calls.value, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        contender.sample()
        batches += 1
    written, stop.value = (calls.value - before) * (CHUNK if is_chunk else 1), True
    process.join()
    assert process.exitcode == 0
    return written / elapsed, batches / elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    logging.getLogger("torchrl").setLevel(logging.WARNING)
    torch.set_num_threads(1)
    full, chunk = SETUP.episode(SETUP.capacity), SETUP.episode(CHUNK)
    step = dict(zip(chunk, steps_of(chunk)[0], strict=True))
    step["reward"] = np.float32(step["reward"])
    contenders, rows = [kind(full) for kind in (Rbtorch, Cpprb, TorchRL)], []
    for label, fields in {"One step": step, f"{CHUNK} steps": chunk}.items():
        turns = [
            [rates(each, fields, fields is chunk, options.seconds) for each in contenders]
            for _ in range(options.turns)
        ]
        for contender, results in zip(contenders, zip(*turns, strict=True), strict=True):
            medians = [f"{statistics.median(each):,.0f}" for each in zip(*results, strict=True)]
            rows.append([label, contender.name, *medians])
    print(markdown(["A call writes", "Buffer", "Transitions written/s", "Batches sampled/s"], rows))


if __name__ == "__main__":
    main()
