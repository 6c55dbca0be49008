"""Time the buffer beside its peers, and measure how it scales and how much memory it takes.

pip install ".[bench]"
python -m experiments.bench_buffer [speed] [scaling] [memory]
"""

import argparse
import itertools
import multiprocessing
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import psutil
import torch

from experiments.buffer_contenders import PEERS, NotOfferedError, Rbtorch, Setup
from rbtorch import TorchReplayBuffer

ROUNDS = 21
ROUND_SECONDS = 0.04
IMAGE = (4, 84, 84)


def adding(contender, setup):
    rows = itertools.cycle(contender.prepare(setup.steps(seed=1)))
    return lambda: contender.add(next(rows))


def adding_tensors(contender, setup):
    def as_tensors(row):
        if not isinstance(row, tuple):
            return row
        return tuple(torch.from_numpy(x) if isinstance(x, np.ndarray) else x for x in row)

    rows = itertools.cycle(map(as_tensors, contender.prepare(setup.steps(seed=1))))
    return lambda: contender.add(next(rows))


def sampling(batch_size):
    return lambda contender, setup: partial(contender.sample, batch_size)


def sampling_and_updating(contender, setup):
    priorities = torch.rand(256, generator=torch.Generator().manual_seed(0)) + 0.01
    return partial(contender.sample_and_update, priorities)


CASES = {
    Setup(1_000_000, (17,)): {
        "add one row, 17 floats": adding,
        "add one row of torch tensors": adding_tensors,
        "sample 256 of 1M, 17 floats": sampling(256),
    },
    Setup(100_000, (4,)): {"sample 32 of 100k, 4 floats": sampling(32)},
    Setup(20_000, IMAGE): {"sample 32 of 20k images": sampling(32), "add one image row": adding},
    Setup(1_000_000, (17,), prioritized=True): {
        "prioritized sample and update, 256 of 1M": sampling_and_updating
    },
    Setup(100_000, (17,), num_envs=8): {"add a step of 8 environments": adding},
    Setup(100_000, (17,), n_step=3): {"sample 256 of 100k, 3-step": sampling(256)},
    Setup(20_000, IMAGE, deduplicate=True): {
        "sample 32 of 20k deduplicated images": sampling(32),
        "add one deduplicated image row": adding,
    },
}


def microseconds(calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The median time of each call, over rounds in which they take turns."""

    def timed(call, count):
        start = time.perf_counter()
        for _ in range(count):
            call()
        return (time.perf_counter() - start) / count

    for call in calls.values():
        timed(call, 20)
    counts = {name: max(10, int(ROUND_SECONDS / timed(call, 50))) for name, call in calls.items()}
    rounds = [{name: timed(calls[name], counts[name]) for name in calls} for _ in range(ROUNDS)]
    return {name: 1e6 * statistics.median(each[name] for each in rounds) for name in calls}


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def speed():
    libraries = (Rbtorch, *PEERS)
    print_header("µs a call", *(each.name for each in libraries), "Against the fastest peer")
    for setup, cases in CASES.items():
        contenders, cells = [], {}
        for library in libraries:
            try:
                contenders.append(library(setup))
            except NotOfferedError as reason:
                cells[library.name] = str(reason)
        for title, make_call in cases.items():
            times = microseconds({each.name: make_call(each, setup) for each in contenders})
            cells |= {name: f"{value:,.1f}" for name, value in times.items()}
            ours = times.pop(Rbtorch.name)
            ratio = f"{min(times.values()) / ours:.2f}×"
            print_row(title, *(cells[each.name] for each in libraries), ratio)


def scaling():
    sizes = [10**power for power in (4, 5, 6, 7)]
    times = microseconds(
        {str(size): partial(Rbtorch(Setup(size, (17,))).sample, 256) for size in sizes}
    )
    print_header("Rows", *(f"{size:,}" for size in sizes))
    print_row("µs to sample 256, 17 floats", *(f"{value:.1f}" for value in times.values()))


def filled_size(setup, episode_steps):
    """The raw bytes of a full buffer's rows, its `nbytes`, and how much the process grew."""
    episode = setup.episode(episode_steps)
    raw = sum(value[0].nbytes for value in episode.values()) * setup.capacity
    options = {"deduplicate": True, "frame_stack": 4} if setup.deduplicate else {}
    before = psutil.Process().memory_info().rss
    buffer = TorchReplayBuffer(setup.capacity, **options)
    while buffer.written < 1.5 * setup.capacity:
        buffer.extend(**episode)
    return raw, buffer.nbytes, psutil.Process().memory_info().rss - before


def memory():
    print_header("MB", "Raw rows", "`nbytes`", "Growth of the process")
    images = Setup(100_000, IMAGE, deduplicate=True)
    for title, case in {
        "1M rows, 17 floats": (Setup(1_000_000, (17,)), 1000),
        "100k deduplicated images, episodes of 1,000": (images, 1000),
        "100k deduplicated images, episodes of 100": (images, 100),
    }.items():
        # A fresh process, so that memory freed by earlier cases cannot hide the growth.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_row(title, *(f"{size / 1e6:,.0f}" for size in pool.apply(filled_size, case)))


def main():
    parts = {"speed": speed, "scaling": scaling, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    torch.set_num_threads(1)
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
