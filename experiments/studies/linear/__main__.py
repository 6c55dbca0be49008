"""Run the study's sweep, or continue it, then print its tables and draw its figure."""

import argparse
import sys
from pathlib import Path

from experiments.studies.linear import figure, tables
from rbtorch import cli
from rbtorch.report.sweep_reader import read_sweep


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.studies.linear", description=__doc__
    )
    parser.add_argument("overrides", nargs="*", help="for Hydra, as in hydra/launcher=joblib")
    parser.add_argument("--folder", type=Path, default=Path("outputs/studies"))
    args = parser.parse_intermixed_args(arguments)

    folder = args.folder / "linear"
    command = ["train", "--config-dir", str(Path(__file__).parent)]
    command += ["experiment=linear_study", f"hydra.sweep.dir='{folder}'", *args.overrides]
    if status := cli.main(command):
        return status

    sweep = read_sweep(folder)
    for table in (tables.settings, tables.contrasts, tables.rank_correlations):
        print(f"\n{table(sweep)}")
    path = args.folder / "study-linear.png"
    figure.save(sweep, path)
    print(f"\nThe figure is {path}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
