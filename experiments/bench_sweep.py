"""Time one sweep serially and under joblib, start-up and reports included.

python -m experiments.bench_sweep                        # four jobs of about a minute
python -m experiments.bench_sweep --seconds 10 --jobs 2
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from joblib import cpu_count

JOB = ["agent=dqn", "env=gym", "env.id=CartPole-v1", "warmup=0", "eval.every=0"]
TRIAL_STEPS = 10_000


def train(*overrides: str) -> float:
    """Run the real command, and return its wall time in seconds."""
    command = [sys.executable, "-m", "rbtorch.cli", "train", *JOB, *overrides]
    environment = {**os.environ, "WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    started = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - started


def steps_that_take(seconds: float, folder: Path) -> int:
    """A short trial sizes the jobs for this machine. It also fills the caches of compiled code."""
    train(f"steps={TRIAL_STEPS}", f"hydra.run.dir='{folder}'")
    speed = json.loads((folder / "summary.json").read_text())["steps_per_second"]
    return max(1000, int(round(seconds * speed, -3)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=50, help="training time of one job")
    parser.add_argument("--jobs", type=int, default=4)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        steps = steps_that_take(args.seconds, Path(scratch, "trial"))
        print(
            f"{args.jobs} jobs of DQN on CartPole-v1, {steps:,} steps each, {cpu_count()} cores\n"
        )
        seconds, weights = {}, {}
        for launcher in ("basic", "joblib"):
            folder = Path(scratch, launcher)
            sweep = ["-m", f"seed=range({args.jobs})", f"steps={steps}"]
            seconds[launcher] = train(
                *sweep, f"hydra/launcher={launcher}", f"hydra.sweep.dir='{folder}'"
            )
            files = [folder / str(job) / "weights.safetensors" for job in range(args.jobs)]
            weights[launcher] = [file.read_bytes() for file in files]

    print("| Launcher | Seconds | Seconds a job | Speed-up |\n|---|---|---|---|")
    for name, each in (("serial", seconds["basic"]), ("joblib", seconds["joblib"])):
        print(f"| {name} | {each:.1f} | {each / args.jobs:.1f} | {seconds['basic'] / each:.2f}× |")
    if weights["basic"] != weights["joblib"]:
        sys.exit("the two sweeps gave different weights")


if __name__ == "__main__":
    main()
