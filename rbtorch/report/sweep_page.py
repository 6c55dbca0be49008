"""The page of a sweep."""

from collections import Counter
from typing import NamedTuple

from rbtorch.report.aggregate import MIN_SEEDS, Aggregate
from rbtorch.report.render import render
from rbtorch.report.search_section import rank_trials
from rbtorch.report.sweep_plots import SweepPlots, comparable
from rbtorch.report.sweep_reader import Sweep
from rbtorch.report.sweep_table import Row
from rbtorch.report.wording import assignments, counted, figure, listed

#: Under this many seeds, a bootstrap interval is clearly too narrow.
_AMPLE_SEEDS = 10


class Strip(NamedTuple):
    """A row's scores as a picture: each place is a percentage of the width."""

    seeds: list[float]
    mean: float
    ends: list[float]


def sweep_page(sweep: Sweep, rows: list[Row]) -> str:
    plots = SweepPlots(sweep.keys, rows)
    groups = comparable(rows)
    return render(
        "sweep.html",
        sweep=sweep,
        rows=rows,
        ranking=rank_trials(sweep),
        statuses=Counter(job.run.status for job in sweep.jobs),
        unfinished=[job for job in sweep.jobs if job.run.status != "finished"],
        verdicts=[_verdict(group) for group in groups],
        caution=_caution(rows),
        strips={number: strip for group in groups for number, strip in _strips(group).items()},
        score_names=list(dict.fromkeys(row.score_name for row in rows if row.score_name)),
        probes=list(dict.fromkeys(probe for row in rows for probe in row.probes)),
        curves=plots.learning_curves(),
        scatters=plots.score_against_replay(),
    )


def _verdict(rows: list[Row]) -> str:
    """Which setting scored highest, and whether the seeds can tell it from the others."""
    scored = [(row, score) for row in rows if (score := row.figures["score"])]
    (row, best), *others = sorted(scored, key=lambda pair: -pair[1].value)
    name, value = f"final {row.score_name}", figure(best.value, 4)
    where = f", with {assignments(row.setting.values)}" if row.setting.values else ""
    if not others:
        return f"On {row.task}, the {name} is {value}{where}."
    if tied := sum(score.value == best.value for _, score in others):
        return f"On {row.task}, {tied + 1} settings share the highest {name}, {value}."
    comparison = _comparison(best, [score for _, score in others])
    return f"On {row.task}, the highest {name} is {value}{where}. {comparison}"


def _comparison(best: Aggregate, others: list[Aggregate]) -> str:
    highs = [other.high for other in others if other.high is not None]
    if best.low is None or len(highs) < len(others):
        return "There are too few seeds to tell whether that is chance."
    if overlaps := sum(high >= best.low for high in highs):
        return f"Its interval overlaps that of {counted(overlaps, 'other setting')}."
    return "Its interval overlaps no other setting’s."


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
        cautions.append(f"With fewer than {_AMPLE_SEEDS} seeds, intervals tend to be too narrow.")
    return " ".join(cautions)


def _strips(rows: list[Row]) -> dict[int, Strip]:
    scores = [score for row in rows for score in row.scores]
    low, span = min(scores), max(scores) - min(scores)

    def place(value: float) -> float:
        return round(4 + 92 * (value - low) / span, 1) if span else 50

    return {
        row.number: Strip(
            [place(each) for each in row.scores],
            place(score.value),
            [place(end) for end in (score.low, score.high) if end is not None],
        )
        for row in rows
        if (score := row.figures["score"])
    }
