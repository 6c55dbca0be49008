"""Time whole sweeps, start-up and reports included: with and without packs, or joblib.

python -m experiments.benchmarks.sweep              # packs, on shortened runs
python -m experiments.benchmarks.sweep --full       # packs, on runs of the default length
python -m experiments.benchmarks.sweep --joblib     # four jobs of about a minute, on all cores
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from joblib import cpu_count

CARTPOLE = ["agent=dqn", "env=gym", "env.id=CartPole-v1"]
PENDULUM = ["agent=sac", "env=gym", "env.id=Pendulum-v1"]
PACK = 16
TURN_SECONDS = 1
#: These take about as long unpacked as the whole pack.
UNPACKED = 6
#: A job, and the steps of its default run and of a shortened one.
PACKED_JOBS = {
    "DQN": ([*CARTPOLE, "batch_size=32"], 50_000, 10_000),
    "DQN-every-step": ([*CARTPOLE, "batch_size=32", "update_every=1"], 50_000, 10_000),
    "SAC": ([*PENDULUM, "batch_size=64"], 20_000, 6_000),
}
JOBLIB_JOB = [*CARTPOLE, "warmup=0", "eval.every=0"]


class Cost(NamedTuple):
    processor_seconds: float
    peak_megabytes: float


class Sweep(NamedTuple):
    process: subprocess.Popen
    output: Path


def start(folder: Path, jobs: int, *overrides: str) -> Sweep:
    """Run the real command."""
    command = [sys.executable, "-m", "rbtorch.cli", "train", "-m", *overrides]
    command += [f"seed=range({jobs})", f"hydra.sweep.dir='{folder}'"]
    environment = {**os.environ, "WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    with folder.with_suffix(".txt").open("w") as file:
        process = subprocess.Popen(command, env=environment, stdout=file, stderr=file)
    return Sweep(process, Path(file.name))


def cost(sweep: Sweep, options: int = 0) -> Cost | None:
    ended, status, usage = os.wait4(sweep.process.pid, options)
    if status:
        sys.exit(sweep.output.read_text())
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(usage.ru_utime + usage.ru_stime, megabytes) if ended else None


def in_turns(*sweeps: Sweep) -> list[Cost]:
    """One runs at a time, so that the machine's drift slows all alike."""
    costs = dict.fromkeys(sweeps)
    for sweep in sweeps:
        os.kill(sweep.process.pid, signal.SIGSTOP)
    while waiting := [sweep for sweep, found in costs.items() if not found]:
        for sweep in waiting:
            os.kill(sweep.process.pid, signal.SIGCONT)
            time.sleep(TURN_SECONDS)
            os.kill(sweep.process.pid, signal.SIGSTOP)
            costs[sweep] = cost(sweep, os.WNOHANG)
    return list(costs.values())


def bench_packs(scratch: Path, agents: list[str], full: bool) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    idle = [*CARTPOLE, "steps=100", "warmup=90", "eval.episodes=0", "report=false"]
    cost(start(scratch / "caches", 1, *idle))
    start_up = cost(start(scratch / "start-up", 1, *idle)).processor_seconds
    print(f"One core, processor time. Start-up takes {start_up:.1f} s.\n")
    print("| Agent | Steps | Runs an hour, unpacked | Packed | Gain | Peak MB, unpacked | Packed |")
    print("|---|---|---|---|---|---|---|")
    for name in agents:
        job, default_steps, short_steps = PACKED_JOBS[name]
        steps = default_steps if full else short_steps
        # A shortened run evaluates and saves at the intervals of a whole one.
        every = default_steps // 10
        job = [*job, f"steps={steps}", f"eval.every={every}", f"checkpoint_every={every}"]
        alone, packed = in_turns(
            start(scratch / f"{name}-alone", UNPACKED, *job),
            start(scratch / f"{name}-packed", PACK, *job, f"pack={PACK}"),
        )
        # A serial sweep of as many jobs would start up only once, too.
        serial = start_up + PACK * (alone.processor_seconds - start_up) / UNPACKED
        slow, fast = (3600 * PACK / seconds for seconds in (serial, packed.processor_seconds))
        print(
            f"| {name} | {steps:,} | {slow:.0f} | {fast:.0f} | {fast / slow:.2f}× "
            f"| {alone.peak_megabytes:.0f} | {packed.peak_megabytes:.0f} |",
            flush=True,
        )


def bench_joblib(scratch: Path, jobs: int, seconds_a_job: float) -> None:
    # A short trial sizes the jobs for this machine. It also fills the caches of compiled code.
    cost(start(scratch / "trial", 1, *JOBLIB_JOB, "steps=10000"))
    speed = json.loads((scratch / "trial/0/summary.json").read_text())["steps_per_second"]
    steps = max(1000, int(round(seconds_a_job * speed, -3)))
    print(f"{jobs} jobs of DQN on CartPole-v1, {steps:,} steps each, {cpu_count()} cores\n")
    seconds, weights = {}, {}
    for launcher in ("basic", "joblib"):
        folder = scratch / launcher
        overrides = [*JOBLIB_JOB, f"steps={steps}", f"hydra/launcher={launcher}"]
        started = time.perf_counter()
        cost(start(folder, jobs, *overrides))
        seconds[launcher] = time.perf_counter() - started
        files = [folder / str(job) / "weights.safetensors" for job in range(jobs)]
        weights[launcher] = [file.read_bytes() for file in files]

    print("| Launcher | Seconds | Seconds a job | Speed-up |\n|---|---|---|---|")
    for name, each in (("serial", seconds["basic"]), ("joblib", seconds["joblib"])):
        print(f"| {name} | {each:.1f} | {each / jobs:.1f} | {seconds['basic'] / each:.2f}× |")
    if weights["basic"] != weights["joblib"]:
        sys.exit("the two sweeps gave different weights")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--agents", nargs="+", choices=PACKED_JOBS, default=list(PACKED_JOBS))
    parser.add_argument("--full", action="store_true", help="runs of the default length")
    parser.add_argument("--joblib", action="store_true", help="time joblib instead of packs")
    parser.add_argument("--seconds", type=float, default=50, help="with --joblib: of one job")
    parser.add_argument("--jobs", type=int, default=4, help="with --joblib")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.joblib:
            bench_joblib(Path(scratch), args.jobs, args.seconds)
        else:
            bench_packs(Path(scratch), args.agents, args.full)


if __name__ == "__main__":
    main()
