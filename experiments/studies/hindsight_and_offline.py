"""What hindsight and offline data gain, on five seeds each.

    python -m experiments.studies.hindsight_and_offline hindsight
    python -m experiments.studies.hindsight_and_offline offline      # needs pip install ".[minari]"

Runs and the dataset are kept in outputs/, so a command continues where it stopped.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rbtorch import cli
from rbtorch.report.run_reader import Run
from rbtorch.report.sweep_reader import read_sweep
from rbtorch.training import train

FOLDER = Path("outputs/hindsight_and_offline")
EXAMPLE = Path(__file__).parents[3] / "examples" / "offline"
QUIET = "wandb.mode=disabled report=false checkpoint_every=0 monitor.enabled=false"
DATASET, GOOD_RETURN = "pendulum/teacher-v0", -200


def compare(name: str, overrides: str, seeds: list[int], measure: Callable[[Run], float]) -> None:
    where = FOLDER / f"{name}-{seeds[0]}"
    command = f"train -m {overrides} {QUIET} seed={','.join(map(str, seeds))}"
    if cli.main([*command.split(), "--config-dir", str(EXAMPLE), f"hydra.sweep.dir='{where}'"]):
        raise SystemExit(1)
    for setting in read_sweep(where).settings:
        values = [measure(run) for run in setting.runs]
        print(f"{setting.values}: median {np.median(values):g}, by seed {values}")


def success_rate(run: Run) -> float:
    return float(np.mean(np.array(run.summary["eval_returns"]) > -12))


def steps_to_a_good_return(run: Run) -> float:
    curve = run.curve("eval/return")
    return float(curve.x[curve.y >= GOOD_RETURN].min(initial=np.inf))


def record_dataset() -> None:
    os.environ["MINARI_DATASETS_PATH"] = str(datasets := (FOLDER / "datasets").resolve())
    if not (datasets / DATASET).exists():
        train(f"experiment=sac_pendulum seed=100 eval.every=0 {QUIET}", folder=FOLDER / "teacher")
        recorder = EXAMPLE / "record_minari.py"
        subprocess.run([sys.executable, recorder, FOLDER / "teacher", DATASET], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("which", choices=["hindsight", "offline"])
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(20, 25)))
    args = parser.parse_args()
    if args.which == "hindsight":
        overrides = "experiment=dqn_bit_flipping buffer.hindsight=future,null eval.every=0 pack=10"
        compare(args.which, overrides, args.seeds, success_rate)
    else:
        record_dataset()
        overrides = f"experiment=sac_offline_pendulum offline.data={DATASET},null"
        compare(args.which, overrides, args.seeds, steps_to_a_good_return)


if __name__ == "__main__":
    main()
