"""The monitor's memory and time at a capacity of a million, from 1 to 10 million steps.

    python -m experiments.benchmarks.monitor

Two buffers take the same rows in turns, and only one has a monitor. Rows hold 17 observations,
6 actions and a reward; they arrive 16 at a time, each time followed by a batch of 256. The
metrics are read every 10,000 steps. `bench_agents monitor` gives its share of DQN's step time.
"""

import sys
import time
import tracemalloc

import numpy as np
import psutil

from experiments.studies.calibration import ar1
from rbtorch import ReplayMonitor, TorchReplayBuffer

CAPACITY = 1_000_000
MILLIONS = 10
STEPS_A_TURN, STEPS_A_BATCH, BATCH_SIZE = 10_000, 16, 256
MAX_MEGABYTES = 100
MAX_GROWTH = 1.25


def take_turn(buffer: TorchReplayBuffer, monitor: ReplayMonitor | None, rows: np.ndarray) -> float:
    started = time.process_time()
    for block in rows.reshape(-1, STEPS_A_BATCH, rows.shape[1]):
        buffer.extend(obs=block[:, :17], action=block[:, 17:23], reward=block[:, 23])
        buffer.sample(BATCH_SIZE)
    if monitor is not None:
        monitor.metrics()
    return time.process_time() - started


def new_rows(seed: int) -> np.ndarray:
    return ar1(seed, STEPS_A_TURN, 0.9, 24).astype(np.float32)


def resident_megabytes() -> float:
    return psutil.Process().memory_info().rss / 1e6


def main() -> int:
    small = TorchReplayBuffer(100)
    take_turn(small, ReplayMonitor(small), new_rows(0))  # Loads the compiled code.
    plain, watched = TorchReplayBuffer(CAPACITY, seed=0), TorchReplayBuffer(CAPACITY, seed=0)
    # Both are full first, so that the monitor accounts for all memory gained from here on.
    for turn in range(CAPACITY // STEPS_A_TURN):
        rows = new_rows(turn)
        for buffer in (plain, watched):
            buffer.extend(obs=rows[:, :17], action=rows[:, 17:23], reward=rows[:, 23])
    before = resident_megabytes()
    monitor = ReplayMonitor(watched)

    print("| Steps | Monitor's memory, MB | Its µs a step | Buffer's µs a step | Ratio |")
    print("|---|---|---|---|---|")
    megabytes, ratios = [], []
    for million in range(2, MILLIONS + 1):
        seconds = np.zeros(2)
        for _ in range(10**6 // STEPS_A_TURN):
            rows = new_rows(plain.written)
            seconds += take_turn(plain, None, rows), take_turn(watched, monitor, rows)
        added = seconds[1] - seconds[0]
        megabytes.append(resident_megabytes() - before)
        ratios.append(added / seconds[0])
        cells = f"{megabytes[-1]:.0f} | {added:.2f} | {seconds[0]:.2f} | {ratios[-1]:.2f}"
        print(f"| {million - 1}M to {million}M | {cells} |", flush=True)

    tracemalloc.start()
    monitor.to_dict()
    print(f"\nA call of to_dict() briefly takes {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB.")
    # The ratio to the buffer's own time cancels changes in the machine's speed.
    growth = max(np.mean(ratios[-3:]) / np.mean(ratios[:3]), megabytes[-1] / megabytes[0])
    is_met = max(megabytes) < MAX_MEGABYTES and growth < MAX_GROWTH
    print(f"Target, under {MAX_MEGABYTES} MB and flat: {'met' if is_met else 'MISSED'}.")
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
