"""Check every result of the paper, print predicted beside measured, and draw the figures."""

import argparse
import math
import sys
import zlib
from pathlib import Path

import matplotlib.style
import numpy as np
import torch
from matplotlib.figure import Figure

from experiments.paper import agent, covariance, markov
from experiments.paper.checks import STANDARD_ERRORS, Check

# One figure a part, and one panel an experiment.
PARTS = {
    "buffer": [markov.stationarity, markov.markovity, markov.ergodicity],
    "covariance": [
        covariance.time_differences,
        covariance.any_batch_size,
        covariance.each_sampler,
        covariance.reshuffled_epochs,
        covariance.vector_environments,
        covariance.bursts,
    ],
    "agent": [
        agent.critic_update,
        agent.actor_update,
        agent.critic_converges,
        agent.actor_converges,
    ],
    "corrections": [
        agent.actor_sign,
        covariance.variance_of_a_batch,
        covariance.spread_not_removed,
        markov.possible_windows,
        agent.staleness,
    ],
}
STYLE = ["tableau-colorblind10", {"font.size": 9, "axes.titlesize": 10, "legend.fontsize": 8}]
ROW = "{:<13}{:<46}{:>5}{:>11}{:>11}{:>9}{:>10}{:>6}  {}"
KEY = f"""
Of n numbers, one is shown. "rival" is a wrong value that the data had to rule out. "gap" is the
worst of all n, as a share of what is allowed: {STANDARD_ERRORS} standard errors, or a fixed \
tolerance."""


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="run one part")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figures", type=Path, default=Path("outputs/paper"), metavar="FOLDER")
    args = parser.parse_args(arguments)
    if args.seed < 0:
        parser.error("--seed cannot be negative")
    args.figures.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    print(ROW.format("", "", "n", "predicted", "measured", "error", "rival", "gap", ""))
    with matplotlib.style.context(STYLE):
        parts = [args.only] if args.only else PARTS
        checks = [check for part in parts for check in run_part(part, args.seed, args.figures)]
    passed = sum(check.verdict == "ok" for check in checks)
    print(f"{KEY}\n\n{passed} of {len(checks)} checks passed. The figures are in {args.figures}")
    return 0 if passed == len(checks) else 1


def run_part(part: str, seed: int, folder: Path) -> list[Check]:
    experiments = PARTS[part]
    rows = math.ceil(len(experiments) / 3)
    columns = math.ceil(len(experiments) / rows)
    figure = Figure(figsize=(3.7 * columns, 3.1 * rows), layout="constrained")
    checks = []
    for panel, experiment in enumerate(experiments, start=1):
        rng = np.random.default_rng([seed, zlib.crc32(experiment.__name__.encode())])
        for check in experiment(rng, figure.add_subplot(rows, columns, panel)):
            print(describe(check), flush=True)
            checks.append(check)
    figure.savefig(folder / f"paper-{part}.png", dpi=90)
    return checks


def describe(check: Check) -> str:
    shown = check.headline
    return ROW.format(
        check.statement,
        check.quantity,
        len(check.measured),
        f"{check.predicted[shown]:.5g}",
        f"{check.measured[shown]:.5g}",
        f"{check.error[shown]:.1g}",
        "" if check.rival is None else f"{check.rival[shown]:.3g}",
        f"{check.distance(check.predicted):.2f}",
        check.verdict,
    )


if __name__ == "__main__":
    sys.exit(main())
