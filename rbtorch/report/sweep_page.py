"""The page of a sweep."""

import os
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from rbtorch.report.aggregate import MIN_SEEDS
from rbtorch.report.render import render
from rbtorch.report.search_section import rank_trials
from rbtorch.report.sweep_analysis import comparable, conclusion, effects, leads, over_tasks
from rbtorch.report.sweep_plots import SweepPlots
from rbtorch.report.sweep_reader import Sweep
from rbtorch.report.sweep_table import Row
from rbtorch.report.wording import listed

#: Under this many seeds, a kind of seed that fails is easily missed.
_AMPLE_SEEDS = 10


class Strip(NamedTuple):
    """A row's scores as a picture: each place is a percentage of the width."""

    seeds: list[float]
    mean: float
    ends: list[float]


def sweep_page(sweep: Sweep, rows: list[Row], where: Path) -> str:
    """`where` is the folder that the page will be in, from which its links start."""
    plots = SweepPlots(sweep.keys, rows)
    groups = comparable(rows)
    return render(
        "sweep.html",
        sweep=sweep,
        rows=rows,
        ranking=rank_trials(sweep),
        statuses=Counter(job.run.status for job in sweep.jobs),
        unfinished=[job for job in sweep.jobs if job.run.status != "finished"],
        verdicts=[conclusion(group) for group in groups],
        behind={number: lead for group in groups for number, lead in leads(group).items()},
        effects=effects(sweep.keys, rows),
        over_tasks=over_tasks(sweep.keys, rows),
        link=lambda job: Path(os.path.relpath(job.run.files.report, where)).as_posix(),
        caution=_caution(rows),
        strips={number: strip for group in groups for number, strip in _strips(group).items()},
        score_names=list(dict.fromkeys(row.score_name for row in rows if row.score_name)),
        probes=list(dict.fromkeys(probe for row in rows for probe in row.probes)),
        curves=plots.learning_curves(),
        against_keys=plots.score_against_keys(),
        scatters=plots.score_against_replay(),
    )


def _caution(rows: list[Row]) -> str:
    seeds = {row.number: len(row.setting.runs) for row in rows if row.setting.runs}
    few = [str(number) for number, count in seeds.items() if count < MIN_SEEDS]
    cautions = []
    if few:
        where = "" if len(few) == len(seeds) else f" in row{'s' * (len(few) > 1)} {listed(few)}"
        cautions.append(
            f"There are too few seeds for an interval{where}: it takes {MIN_SEEDS} that finished."
        )
    if any(MIN_SEEDS <= count < _AMPLE_SEEDS for count in seeds.values()):
        cautions.append(f"With fewer than {_AMPLE_SEEDS} seeds, intervals can be too narrow.")
    if any(len(row.scores) >= MIN_SEEDS and len(set(row.scores)) == 1 for row in rows):
        cautions.append("Seeds that all scored the same get no interval: the next one may not.")
    return " ".join(cautions)


def _strips(rows: list[Row]) -> dict[int, Strip]:
    scores = [score for row in rows for score in row.scores]
    low, span = min(scores), max(scores) - min(scores)

    def place(value: float) -> float:
        return round(min(max(4 + 92 * (value - low) / span, 0), 100), 1) if span else 50

    return {
        row.number: Strip(
            [place(each) for each in row.scores],
            place(score.value),
            [place(end) for end in (score.low, score.high) if end is not None],
        )
        for row in rows
        if (score := row.mean)
    }
