"""Runs and their curves as pandas tables."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd


class Results(NamedTuple):
    """What `load_results` returns.

    Attributes:
        runs: One row a run, finished or not: `folder`, each swept key, `seed`, `status`, `task`,
            `score`, every other config key, and the last logged value of every metric.
            `score` is the final evaluation, and NaN unless the run finished.
        curves: One row for each step at which a run logged: `folder`, each swept key, `seed`,
            `step`, and a column for each metric, which is NaN where it was not measured.
    """

    runs: "pd.DataFrame"
    curves: "pd.DataFrame"


def load_results(*folders: str | Path) -> Results:
    """Read runs and sweeps into tables, for your own analysis.

    Args:
        *folders: The folders of runs, sweeps, searches or comparisons, in any mixture.

    Returns:
        The tables `runs` and `curves`, which can be joined on the column `folder`.

    Example:
        ```py
        runs, curves = load_results("multirun/capacity", "multirun/more-seeds")
        runs.groupby("buffer.capacity").score.mean()
        ```
    """
    import pandas as pd

    from rbtorch._settings import flatten, unquoted
    from rbtorch.report.sweep_reader import read_sweep

    if not folders:
        raise ValueError("load_results needs the folder of at least one run or sweep")
    sweep = read_sweep(*folders)
    keys, runs, lines = sweep.keys, [], []
    for job in {job.run.files.path: job for job in sweep.jobs}.values():
        run = job.run
        swept = {key: unquoted(job.varied.get(key)) for key in keys}
        names = {"folder": str(run.files.path), **swept, "seed": job.seed}
        row = names | {"status": run.status, "task": run.task if run.config else None}
        row["score"] = run.score if run.status == "finished" else None
        row |= {key: _cell(value) for key, value in flatten(run.config).items() if key not in row}
        runs.append(row | {key: value for line in run.metrics for key, value in line.items()})
        lines += [names | line for line in run.metrics]
    curves = pd.DataFrame(lines, columns=None if lines else ["folder", *keys, "seed", "step"])
    return Results(pd.DataFrame(runs).astype({"score": float}), curves)


def _cell(value: Any) -> Any:
    """Lists as text, so that any column can be grouped by."""
    return json.dumps(value, default=str) if isinstance(value, list | dict) else value
