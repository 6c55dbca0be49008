"""The monitor's figures and the advice, held against exact values and fresh streams.

    python -m experiments.studies.calibration

Every run is seeded. It exits with 1 if a figure misses its target.
"""

import sys
from collections.abc import Iterator

import gymnasium as gym
import numpy as np
from scipy.signal import lfilter

from rbtorch import ReplayMonitor, TorchReplayBuffer
from rbtorch.diagnostics import advise

RUNS = 200
MIN_COVERAGE = 0.88
TOLERANCE = 0.1

#: The cells of one line of a table, and whether it meets its target.
Line = tuple[list[str], bool]


def ar1(seed: int, steps: int, phi: float = 0.9, *columns: int) -> np.ndarray:
    """A stationary series [steps, *columns] of unit variance, with `C_Z(k) = phi ** k`."""
    noise = np.random.default_rng(seed).normal(size=(steps, *columns))
    noise[1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise, axis=0)


def ar1_batch_worth(phi: float, capacity: int, batch_size: int) -> float:
    """The exact `K_eff` of uniform batches, written out so that it owes nothing to rbtorch."""
    gaps = np.arange(1, capacity)
    pair = 2 * (capacity - gaps) @ phi**gaps / (capacity * (capacity - 1))
    return batch_size / (1 + (batch_size - 1) * pair)


def pendulum(seed: int, steps: int) -> np.ndarray:
    """The observations of Pendulum-v1 under random actions."""
    with gym.make("Pendulum-v1") as env:
        obs, _ = env.reset(seed=seed)
        actions = np.random.default_rng(seed).uniform(-2, 2, (steps, 1)).astype(np.float32)
        rows = []
        for action in actions:
            rows.append(obs)
            obs, _, _, truncated, _ = env.step(action)
            if truncated:
                obs, _ = env.reset()
    return np.array(rows)


def replayed(
    stream: np.ndarray, buffer: TorchReplayBuffer, batch_size: int, every: int, updates: int = 1
) -> tuple[ReplayMonitor, np.ndarray]:
    """Draw `updates` batches every `every` steps. Gives the monitor and the full buffer's means."""
    monitor, means = ReplayMonitor(buffer), []
    for start in range(0, len(stream), every):
        buffer.extend(obs=stream[start : start + every])
        for _ in range(updates):
            batch = buffer.sample(batch_size)
            if len(buffer) == buffer.capacity:
                means.append(batch["obs"].numpy().mean(axis=0))
    return monitor, np.array(means)


def plain_batch_worth(rows: np.ndarray, batch_means: np.ndarray) -> float:
    """`K_eff` by its definition, without the monitor."""
    return 1 / np.mean(batch_means.var(axis=0) / rows.var(axis=0))


def coverage(phi: float, steps: int, capacity: int, batch_size: int, runs: int = RUNS) -> dict:
    """For each figure, whether its interval holds the truth in each run that gives the figure."""
    worth = ar1_batch_worth(phi, min(capacity, steps), batch_size)
    held: dict[str, list[bool]] = {"measured": [], "predicted": []}
    for seed in range(runs):
        buffer = TorchReplayBuffer(capacity, seed=seed)
        every = min(capacity // 10, steps)
        monitor, _ = replayed(ar1(seed, steps, phi), buffer, batch_size, every)
        figures = monitor.summary()["obs"].to_dict()
        for name, prefix in (("measured", ""), ("predicted", "predicted_")):
            if interval := figures[f"{prefix}effective_batch_size_interval"]:
                held[name].append(interval[0] <= worth <= interval[1])
    return held


def coverage_lines() -> Iterator[Line]:
    for phi, steps, capacity, batch_size in [
        (0.9, 20_000, 200, 32),
        (0.97, 50_000, 1_000, 256),
        (0.9, 5_000, 1_000_000, 256),
        (0.99, 50_000, 1_000_000, 256),
    ]:
        held = coverage(phi, steps, capacity, batch_size)
        cells = [
            f"{np.mean(each):.1%} of {len(each)}" if each else "withheld" for each in held.values()
        ]
        expected = ["predicted"] if steps < capacity else list(held)
        # A run that withholds a figure it should give counts as a miss.
        is_met = all(sum(held[name]) >= MIN_COVERAGE * RUNS for name in expected)
        yield [f"{phi}", f"{steps:,}", f"{capacity:,}", f"{batch_size}", *cells], is_met


def agreement_lines(streams: dict[str, np.ndarray]) -> Iterator[Line]:
    for name, stream in streams.items():
        for capacity, batch_size in ((200, 64), (2_000, 256)):
            monitor, means = replayed(stream, TorchReplayBuffer(capacity, seed=0), batch_size, 10)
            stats = monitor.summary()["obs"]
            sizes = (
                stats.effective_batch_size,
                stats.predicted_effective_batch_size,
                plain_batch_worth(stream, means),
            )
            is_met = stats.status == "ok" and max(sizes) / min(sizes) <= 1 + TOLERANCE
            cells = [f"{size:.1f}" for size in sizes]
            yield [name, f"{capacity:,}", f"{batch_size}", *cells], is_met


def advice_lines(sources: dict, fresh: dict[str, np.ndarray]) -> Iterator[Line]:
    for name, source in sources.items():
        advice = advise(source, batch_size=32)
        promises = {advice.capacity: advice.effective_batch_size} | {
            entry["capacity"]: entry["effective_batch_size"]
            for entry in advice.table
            if (entry["capacity"], entry["sampler"]) == (1_000, "uniform")
        }
        for capacity, promised in promises.items():
            _, means = replayed(fresh[name], TorchReplayBuffer(capacity, seed=0), 32, 10)
            found = plain_batch_worth(fresh[name], means)
            label = f"{capacity:,}{' (advised)' if capacity == advice.capacity else ''}"
            is_met = abs(found / promised - 1) <= TOLERANCE
            yield [name, label, f"{promised:.1f}", f"{found:.1f}"], is_met


def print_table(title: str, headings: list[str], lines: Iterator[Line]) -> bool:
    print(f"\n{title}\n\n| {' | '.join(headings)} | |\n{'|---' * (len(headings) + 1)}|")
    all_met = True
    for cells, is_met in lines:
        print(f"| {' | '.join(cells)} | {'ok' if is_met else 'MISSED'} |", flush=True)
        all_met &= is_met
    return all_met


def main() -> int:
    fresh = {"AR(1), φ = 0.9": ar1(1, 300_000), "Pendulum-v1": pendulum(1, 300_000)}
    sources = dict(zip(fresh, (ar1(0, 100_000), "Pendulum-v1"), strict=True))
    results = [
        print_table(
            f"Effective batch size over 300,000 steps (target: within {TOLERANCE:.0%})",
            ["SteadyPart", "N", "K", "Measured", "Predicted", "Plain NumPy"],
            agreement_lines(fresh),
        ),
        print_table(
            f"Advice for K = 32, tried on a fresh stream (target: within {TOLERANCE:.0%})",
            ["SteadyPart", "Capacity", "Promised", "Found"],
            advice_lines(sources, fresh),
        ),
        print_table(
            f"95% intervals that hold the truth, in {RUNS} AR(1) runs (target: {MIN_COVERAGE:.0%})",
            ["φ", "Steps", "N", "K", "Measured", "Predicted"],
            coverage_lines(),
        ),
    ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
