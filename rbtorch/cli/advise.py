"""`rbtorch advise`."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.table import Table

    from rbtorch.diagnostics import Advice

_EXAMPLES = """\
examples:
  rbtorch advise Pendulum-v1 --batch-size 256
  rbtorch advise outputs/my-run --signal reward
  rbtorch advise series.npy --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a Gymnasium id, a run folder, a saved buffer, a Minari dataset, or a .npy, .npz or "
        ".csv file with one step a row",
    )
    parser.add_argument("--batch-size", type=int, metavar="K", help="default: a run's own, or 32")
    parser.add_argument(
        "--signal", metavar="NAME", help="default: the observations, or else the slowest"
    )
    parser.add_argument(
        "--steps", type=float, default=100_000, help="random steps in an environment (%(default)s)"
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds those steps (%(default)s)")
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def run(args: argparse.Namespace) -> int:
    import sys
    from contextlib import redirect_stdout

    from rbtorch._run_files import RunFiles
    from rbtorch.cli.tables import print_reading
    from rbtorch.diagnostics import advise
    from rbtorch.report.reading import reading
    from rbtorch.report.run_reader import Run

    # An environment may print, which must not end up in the JSON.
    with redirect_stdout(sys.stderr):
        advice = advise(
            args.source,
            batch_size=args.batch_size,
            signal=args.signal,
            steps=args.steps,
            seed=args.seed,
        )
    folder = Path(args.source).expanduser()
    run = Run(folder) if args.source and RunFiles(folder).summary.is_file() else None
    if args.json:
        extra = {"reading": reading(run).to_dict()} if run else {}
        print(json.dumps(advice.to_dict() | extra, allow_nan=False))
        return 0
    # One answer: what the run itself measured, unless the question is about another setting.
    is_about_the_run = run is not None and not (args.signal or args.batch_size)
    if run and is_about_the_run:
        print_reading(run)
    if not (run and is_about_the_run and run.worth):
        _print_advice(advice)
    return 0


def _print_advice(advice: "Advice") -> None:
    from rich.console import Console

    from rbtorch.diagnostics.advice.capacity import oscillates

    console = Console(markup=False, highlight=False, emoji=False)
    if advice.correlation_time_interval and advice.capacity_interval:
        low, high = advice.correlation_time_interval
        period, rows = advice.dominant_period, f"{advice.steps:,} transitions"
        if oscillates(advice.correlation_time, period):
            console.print(f"Period of {advice.signal}: {period:,.1f} steps, from {rows}")
        else:
            console.print(
                f"Correlation time of {advice.signal}: {advice.correlation_time:,.1f} steps "
                f"(95% interval {low:,.1f} to {high:,.1f}), from {rows}"
            )
            if period:
                console.print(f"Strongest cycle: {period:,.1f} steps")
        low, high = advice.capacity_interval
        console.print(f"Advised capacity: {advice.capacity:,} (95% interval {low:,} to {high:,})\n")
        console.print(_table(advice), "")
    console.print(advice.message, soft_wrap=not console.is_terminal)
    for name, other in advice.signals.items():
        if name == advice.signal:
            continue
        if other["status"] == "ok":
            time, period = other["correlation_time"], other["dominant_period"]
            found = f"correlation time {time:,.1f}"
            if oscillates(time, period):
                found = f"oscillates with a period of {period:,.1f}"
            console.print(f"  {name}: {found}, capacity {other['capacity']:,}")
        else:
            console.print(f"  {name}: {other['status'].replace('_', ' ')}")


def _table(advice: "Advice") -> "Table":
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    table = Table(
        title=f"Effective batch size of {advice.batch_size} transitions (and their mean age)",
        caption="* advised. Recency has a half-life of a quarter of the capacity.",
        box=SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in ("capacity", *dict.fromkeys(entry["sampler"] for entry in advice.table)):
        table.add_column(heading, justify="right")
    cells: dict[int, list[str]] = {}
    for entry in advice.table:
        size = entry["effective_batch_size"]
        shown = "-" if size is None else f"{size:,.1f}"
        cells.setdefault(entry["capacity"], []).append(f"{shown} ({entry['mean_age']:,.0f})")
    for capacity, row in cells.items():
        table.add_row(f"{'* ' if capacity == advice.capacity else ''}{capacity:,}", *row)
    return table
