"""Steps per second of the linear agent's compiled path beside its torch path.

    python -m experiments.benchmarks.linear

Both are whole training runs on Access-Control, with N = 1000, K = 32 and the monitor on. The
figure is each run's own `steps_per_second`, so it leaves out evaluation, logging and checkpoints.
"""

import statistics
import sys
import tempfile

from rbtorch.training import load_config, train

ROUNDS = 3
TARGET = 30
STEPS = {"compiled": 1_000_000, "torch": 20_000}
SETTINGS = [
    "agent=linear_ac",
    "env=access_control",
    "buffer.capacity=1000",
    "batch_size=32",
    "monitor.enabled=true",
    "wandb.mode=disabled",
    "report=false",
]


def steps_per_second(path: str, steps: int) -> float:
    config = load_config([*SETTINGS, f"compiled={path == 'compiled'}", f"steps={steps}"])
    with tempfile.TemporaryDirectory() as folder:
        return train(config, folder=folder)["steps_per_second"]


def main() -> int:
    for path in STEPS:
        steps_per_second(path, 2000)  # Compiles the kernels, or loads them from Numba's cache.
    rates: dict[str, list[float]] = {path: [] for path in STEPS}
    for _ in range(ROUNDS):
        for path, steps in STEPS.items():
            rates[path].append(steps_per_second(path, steps))

    medians = {path: statistics.median(each) for path, each in rates.items()}
    print(f"\n| Path | Steps/s | Range over {ROUNDS} rounds | Ratio to torch |\n|---|---|---|---|")
    for path, each in rates.items():
        spread, ratio = f"{min(each):,.0f} to {max(each):,.0f}", medians[path] / medians["torch"]
        print(f"| {path} | {medians[path]:,.0f} | {spread} | {ratio:.0f}× |")
    met = medians["compiled"] >= TARGET * medians["torch"]
    print(f"\nThe target of {TARGET}× is {'met' if met else 'missed'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
