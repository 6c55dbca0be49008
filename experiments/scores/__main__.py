"""Train presets on the seeds that the manual reports, then print their table and draw their curves.

python -m experiments.scores dqn_cartpole sac_hopper   # replaces their lines of results.csv
python -m experiments.scores                           # trains nothing
"""

import argparse
from pathlib import Path

from experiments.scores import figure, runs


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", metavar="PRESET_OR_OVERRIDE")
    parser.add_argument("--folder", type=Path, default=Path("outputs/scores"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results.csv")
    args = parser.parse_intermixed_args(arguments)
    presets = [word for word in args.words if "=" not in word]
    for preset in set(presets) - set(runs.PRESETS):
        parser.error(f"unknown preset {preset}: choose from {', '.join(runs.PRESETS)}")
    overrides = [word for word in args.words if "=" in word]
    for preset in presets:
        runs.run_preset(preset, args.folder, args.results, overrides)
    if results := runs.read(args.results):
        print(runs.table(results))
        args.folder.mkdir(parents=True, exist_ok=True)
        figure.save(results, args.folder / "learning-curves.png")
        print(f"\nCurves: {args.folder / 'learning-curves.png'}")


if __name__ == "__main__":
    main()
