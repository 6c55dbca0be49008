"""A sweep's results with one row a setting, for the page and as CSV."""

import csv
import io
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from rbtorch._settings import comparable
from rbtorch.report.aggregate import Aggregate
from rbtorch.report.differences import mean_of
from rbtorch.report.run_reader import Run
from rbtorch.report.sweep_reader import Setting, Sweep
from rbtorch.report.wording import assignments

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _of_main_probe(name: str) -> Callable[[Run], float | None]:
    return lambda run: run.summary["replay"][run.main_probe][name] if run.main_probe else None


_FIGURES: dict[str, Callable[[Run], float | None]] = {
    "score": lambda run: run.score,
    "effective_batch_size": _of_main_probe("effective_batch_size"),
    "predicted_effective_batch_size": _of_main_probe("predicted_effective_batch_size"),
    "mean_age": lambda run: run.last("replay/mean_age"),
    "worth": lambda run: run.worth[0] if run.worth else None,
    "gradient_worth": lambda run: run.last("replay/gradient/worth"),
    "fresh_td_ratio": lambda run: run.last("replay/fresh_td_ratio"),
}


@dataclass(frozen=True)
class Row:
    #: Its place in the table, from 1, by which plots name it.
    number: int
    setting: Setting
    figures: dict[str, Aggregate | None]

    @property
    def task(self) -> str | None:
        return next((run.task for run in self.setting.runs), None)

    @property
    def score_name(self) -> str | None:
        return next((run.score_name for run in self.setting.runs if run.score_name), None)

    @property
    def scale(self) -> Hashable:
        """Scores can be compared only where this is the same."""
        rule = self.setting.runs[0].config.get("eval", {})
        return self.task, self.score_name, rule.get("max_steps"), comparable(rule.get("wrappers"))

    @property
    def score_by_seed(self) -> dict[Any, float]:
        runs = self.setting.by_seed.items()
        return {seed: run.score for seed, run in runs if run.score is not None}

    @property
    def scores(self) -> list[float]:
        return list(self.score_by_seed.values())

    @property
    def mean(self) -> Aggregate | None:
        return mean_of(self.scores)

    def without(self, key: str) -> str:
        """Its values of the other keys."""
        return assignments({k: value for k, value in self.setting.values.items() if k != key})

    @property
    def optimum(self) -> float | None:
        """The exact optimum, unless there is none or the seeds differ in it."""
        optima = {run.optimum for run in self.setting.runs}
        return optima.pop() if len(optima) == 1 else None

    @property
    def probes(self) -> list[str]:
        return sorted({run.main_probe for run in self.setting.runs if run.main_probe})


def table_rows(sweep: Sweep) -> list[Row]:
    return [
        Row(number, setting, {name: setting.aggregate(read) for name, read in _FIGURES.items()})
        for number, setting in enumerate(sweep.settings, 1)
    ]


def to_csv(keys: list[str], rows: list[Row]) -> str:
    ends = ("", "_low", "_high", "_seeds")
    columns = [f"{name}{end}" for name in (*_FIGURES, "mean_score") for end in ends]
    table: list[list[Any]] = [[*keys, "jobs", "finished", "score_name", "probe", *columns]]
    for row in rows:
        statuses = [job.run.status for job in row.setting.jobs]
        figures = [each or (None, None, None, 0) for each in (*row.figures.values(), row.mean)]
        table.append(
            [
                *row.setting.values.values(),
                len(statuses),
                statuses.count("finished"),
                row.score_name,
                " ".join(row.probes),
                *(cell for each in figures for cell in each),
            ]
        )
    file = io.StringIO()
    csv.writer(file).writerows([_no_formula(cell) for cell in line] for line in table)
    return file.getvalue()


def _no_formula(cell: Any) -> Any:
    """A spreadsheet computes text that starts like a formula, unless an apostrophe leads it."""
    if not isinstance(cell, str) or _PLAIN_NUMBER.fullmatch(cell):
        return cell
    return f"'{cell}" if cell[:1].isspace() or cell.startswith(("=", "+", "-", "@")) else cell
