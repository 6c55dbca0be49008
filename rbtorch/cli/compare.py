"""`rbtorch compare`."""

import argparse
import json
import math
import sys
from contextlib import redirect_stdout

from rbtorch.cli.train import add_config_arguments

_HELP = """\
It runs every setting on the same seeds, in rounds of 6, 12, 24 and 48, and drops those that
are clearly behind. The same command continues it, and reuses every run that has finished.

examples:
  rbtorch compare experiment=dqn_cartpole buffer.capacity=500,5000,30000
  rbtorch compare --like RUN buffer.capacity=2e3,2e4,2e5 sampler=uniform,recency
  rbtorch compare --like RUN batch_size=32,256 --margin 10% hydra/launcher=joblib"""
_FEWEST_SEEDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _HELP
    add_config_arguments(parser)
    parser.add_argument(
        "--margin",
        default="5%",
        help="a difference too small to matter: a number in the score's own units, or a "
        "percentage of the best mean score (default: 5%%)",
    )
    parser.add_argument(
        "--max-seeds",
        type=int,
        default=48,
        metavar="N",
        help="the most seeds that a setting gets (default: 48)",
    )
    parser.add_argument(
        "--metric",
        metavar="NAME",
        help="score a run by this logged metric's mean over the last quarter of training, such as "
        "train/episode_return; higher is better (default: the final evaluation)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def run(args: argparse.Namespace) -> int:
    from rbtorch.cli.sweep_tables import print_comparison
    from rbtorch.report.race import Rules
    from rbtorch.sweeps.compare import launch_comparison
    from rbtorch.sweeps.dispatch import compose_sweep
    from rbtorch.training.config.compose import start_like
    from rbtorch.training.config.hydra_app import open_app
    from rbtorch.training.config.overrides import as_overrides

    if args.max_seeds < _FEWEST_SEEDS:
        raise ValueError(f"--max-seeds must be at least {_FEWEST_SEEDS}, not {args.max_seeds}")
    rules = Rules(*_margin(args.margin), args.max_seeds)
    overrides = as_overrides(args.overrides)
    # What launchers and environments print must not come before the JSON.
    with open_app(args.config_dir, args.config_name) as app, redirect_stdout(sys.stderr):
        if args.like:
            start_like(app, args.like, overrides)
        comparison = launch_comparison(app, compose_sweep(app, overrides), rules, args.metric)
    if args.json:
        print(json.dumps(comparison.to_dict(), allow_nan=False))
    else:
        print_comparison(comparison)
    if comparison.standing.failed:
        raise ValueError("some runs failed; the same command tries them again and skips the others")
    return 0


def _margin(text: str) -> tuple[float, bool]:
    is_share = text.strip().endswith("%")
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"--margin is a score such as 10 or a share such as 5%, not {text!r}")
    return number / 100 if is_share else number, is_share
