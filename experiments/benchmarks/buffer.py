"""Time the buffer beside its peers, and measure how it scales and how much memory it takes.

pip install ".[bench]"
python -m experiments.benchmarks.buffer [speed] [many] [scaling] [memory] [--only WORD ...]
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

from experiments.benchmarks.buffer_contenders import (
    PEERS,
    GoalEnv,
    NotOfferedError,
    PlainTensors,
    Rbtorch,
    Setup,
    TorchRL,
)
from rbtorch import Hindsight, TorchReplayBuffer, samplers

ROUNDS = 21
ROUND_SECONDS = 0.02
IMAGE = (4, 84, 84)


def adding(kind=None, change=None):
    """Add rows in which each value of this `kind` is changed, if a library takes plain values."""

    def changed(row):
        if kind is None or not isinstance(row, tuple):
            return row
        return tuple(change(value) if isinstance(value, kind) else value for value in row)

    def make_call(contender, setup):
        rows = itertools.cycle([*map(changed, contender.prepare(setup.steps(seed=1)))])
        return lambda: contender.add(next(rows))

    return make_call


def sampling(batch_size):
    return lambda contender, setup: partial(contender.sample, batch_size)


def adding_and_sampling(contender, setup):
    add = adding()(contender, setup)
    return lambda: (add(), contender.sample(256))


def sampling_sequences(contender, setup):
    return partial(contender.sample_sequences, 32)


def sampling_and_updating(contender, setup):
    priorities = torch.rand(256, generator=torch.Generator().manual_seed(0)) + 0.01
    return partial(contender.sample_and_update, priorities)


CASES = {
    Setup(1_000_000, (17,)): {
        "add one row, 17 floats": adding(),
        "add one row whose flags are `np.bool_`": adding(bool, np.bool_),
        "add one row of torch tensors": adding(np.ndarray, torch.from_numpy),
        "sample 256 of 1M, 17 floats": sampling(256),
    },
    Setup(100_000, (17,), has_goals=True): {"add one row with a Dict observation": adding()},
    **{
        Setup(100_000, (17,), num_envs=count): {f"add a step of {count} environments": adding()}
        for count in (4, 8, 64)
    },
    Setup(100_000, (4,)): {"sample 32 of 100k, 4 floats": sampling(32)},
    Setup(1_000_000, (17,), prioritized=True): {
        "prioritized sample and update, 256 of 1M": sampling_and_updating
    },
    Setup(100_000, (17,), n_step=3): {
        "sample 256 of 100k, 3-step": sampling(256),
        "add one row and sample 256, 3-step": adding_and_sampling,
    },
    Setup(100_000, (17,), sequence_length=16): {"sample 32 sequences of 16": sampling_sequences},
    Setup(100_000, (17,), has_goals=True, hindsight=True): {
        "sample 256 with hindsight": sampling(256)
    },
    Setup(20_000, IMAGE): {"sample 32 of 20k images": sampling(32), "add one image row": adding()},
    Setup(20_000, IMAGE, deduplicate=True): {
        "sample 32 of 20k deduplicated images": sampling(32),
        "add one deduplicated image row": adding(),
    },
}
MANY_ENVIRONMENTS = {
    Setup(244 * 4096, (48,), num_envs=4096): {"add a step of 4,096, as arrays": adding()},
    Setup(244 * 4096, (48,), num_envs=4096, gives_tensors=True): {
        "add a step of 4,096, as tensors": adding(),
        "sample 32,768 of 1M": sampling(32_768),
    },
}


def microseconds(calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The median processor time of each call, over rounds in which they take turns."""

    def timed(call, count):
        start = time.process_time()
        for _ in range(count):
            call()
        return (time.process_time() - start) / count

    for call in calls.values():
        timed(call, 10)
    counts = {name: max(2, int(ROUND_SECONDS / timed(call, 20))) for name, call in calls.items()}
    rounds = [{name: timed(calls[name], counts[name]) for name in calls} for _ in range(ROUNDS)]
    return {name: 1e6 * statistics.median(each[name] for each in rounds) for name in calls}


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def speed(words, setups=CASES, peers=PEERS):
    libraries = (Rbtorch, *peers)
    print_header("µs a call", *(each.name for each in libraries), "Against the fastest peer")
    for setup, cases in setups.items():
        cases = {
            title: each for title, each in cases.items() if any(word in title for word in words)
        }
        if not cases:
            continue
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


def at_scale(rows):
    """The figures of one capacity, for a buffer with most features on."""
    setup = Setup(rows, (4,), has_goals=True)
    options = {"n_step": 3, "hindsight": Hindsight.from_env(GoalEnv(setup)), "seed": 0}
    episode, figures = setup.episode(), {}

    def filled(capacity):
        buffer = TorchReplayBuffer(capacity, sampler=samplers.Prioritized(), **options)
        while len(buffer) < capacity:
            buffer.extend(**episode)
        return buffer

    def timed(title, action):
        start = time.process_time()
        result = action()
        figures[f"ns a row {title}"] = 1e9 * (time.process_time() - start) / rows
        return result

    filled(1000).sample_sequences(1, 2), filled(1000).sample(1)  # Loads the kernels.
    before = psutil.Process().memory_info().rss
    buffer = timed("to fill", partial(filled, rows))
    timed("for the first draw, which finds the episodes", partial(buffer.sample, 256))
    figures["Bytes a row that the process grew"] = (
        psutil.Process().memory_info().rss - before
    ) / rows
    draws = {
        "µs to sample 256": partial(buffer.sample, 256),
        "µs to sample 32 padded sequences of 16": partial(
            buffer.sample_sequences, 32, 16, pad=True
        ),
    }
    figures |= microseconds(draws)
    timed("to `resize` to half", partial(buffer.resize, rows // 2))
    return figures


def in_a_fresh_process(function, *arguments):
    """So that memory freed by earlier cases cannot hide the growth."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


def scaling():
    sizes = [1_000_000, 3_000_000, 10_000_000]
    columns = [in_a_fresh_process(at_scale, size) for size in sizes]
    print_header("Rows", *(f"{size:,}" for size in sizes))
    for title in columns[0]:
        print_row(title, *(f"{column[title]:,.0f}" for column in columns))


def filled_size(setup, episode_steps):
    """The raw bytes of a full buffer's rows, its `nbytes`, and how much the process grew."""
    episode = setup.episode(episode_steps)
    raw = sum(value[0].nbytes for value in episode.values()) * setup.capacity
    options = {"deduplicate": True, "frame_stack": 4} if setup.deduplicate else {}
    TorchReplayBuffer(1, **options).extend(**episode)  # Loads the kernels.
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
        sizes = in_a_fresh_process(filled_size, *case)
        print_row(title, *(f"{size / 1e6:,.0f}" for size in sizes))


def main():
    # Timings go last, since the others measure memory in forks of this process.
    parts = {
        "scaling": scaling,
        "memory": memory,
        "speed": lambda: speed(arguments.only or [""]),
        "many": lambda: speed([""], MANY_ENVIRONMENTS, (PlainTensors, TorchRL)),
    }
    names = list(parts)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--only", nargs="+", help="the cases of speed with any of these words")
    arguments = parser.parse_args()
    chosen = arguments.parts or (["speed"] if arguments.only else names)
    for unknown in set(chosen) - set(names):
        parser.error(f"there is no part {unknown!r}")
    torch.set_num_threads(1)
    for name, part in parts.items():
        if name in chosen:
            part()


if __name__ == "__main__":
    main()
