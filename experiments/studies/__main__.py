"""Run a study's sweep, or continue it, then print its tables and draw its figure."""

import argparse
import sys
from pathlib import Path

from experiments.studies import figure, tables
from experiments.studies.measures import DQN, LINEAR
from rbtorch import cli
from rbtorch.report.sweep_reader import read_sweep

STUDIES = {"linear": LINEAR, "dqn": DQN}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.studies", description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("overrides", nargs="*", help="for Hydra, as in hydra/launcher=joblib")
    parser.add_argument("--folder", type=Path, default=Path("outputs/studies"))
    args = parser.parse_intermixed_args(arguments)

    folder = args.folder / args.study
    command = ["train", "--config-dir", str(Path(__file__).parent)]
    command += [f"experiment={args.study}_study", f"hydra.sweep.dir='{folder}'", *args.overrides]
    if status := cli.main(command):
        return status

    study, sweep = STUDIES[args.study], read_sweep(folder)
    for table in (tables.settings, tables.contrasts, tables.rank_correlations):
        print(f"\n{table(study, sweep)}")
    path = args.folder / f"study-{args.study}.png"
    figure.save(study, sweep, path)
    print(f"\nThe figure is {path}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
