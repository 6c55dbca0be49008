"""Train what results.csv lacks of the chosen tasks, then print the study's tables.

python -m experiments.studies.capacity cartpole mountaincar lunarlander    # to tune Adaptive
python -m experiments.studies.capacity acrobot pendulum breakout           # with its defaults
"""

import argparse
from pathlib import Path

from experiments.studies.capacity import runs, tables


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="TASK_OR_OVERRIDE")
    parser.add_argument("--folder", type=Path, default=Path("outputs/capacity"))
    parser.add_argument("--results", type=Path, default=runs.HERE / "results.csv")
    args = parser.parse_intermixed_args(arguments)
    tasks = [word for word in args.words if "=" not in word]
    for task in set(tasks) - {*runs.TUNING, *runs.HELD_OUT}:
        parser.error(f"unknown task {task}: choose from {', '.join(runs.TUNING + runs.HELD_OUT)}")
    for task in tasks:
        runs.run_task(task, args.folder, args.results, [word for word in args.words if "=" in word])
    if lines := runs.read(args.results):
        for table in (tables.returns, tables.signs, tables.rules):
            print(f"\n{table(lines)}")


if __name__ == "__main__":
    main()
