"""What a sweep, a search and a comparison end with."""

import shutil
import sys
import textwrap
from pathlib import Path
from typing import Any

from rbtorch._run_files import score_of
from rbtorch.cli.tables import print_paths, print_table
from rbtorch.report.aggregate import Aggregate
from rbtorch.report.comparison import Comparison
from rbtorch.report.differences import Difference
from rbtorch.report.search_section import rank_trials
from rbtorch.report.sweep_analysis import comparable, conclusion, leads
from rbtorch.report.sweep_reader import read_sweep
from rbtorch.report.sweep_table import table_rows
from rbtorch.report.wording import assignments, figure, interval

_BY_SETTING = ("Setting", "Seeds", "Mean score", "Behind by")


def print_sweep(folder: Path, summaries: dict[str, dict[str, Any]]) -> None:
    """The command's jobs, and then the means of every setting in the folder."""
    _print_jobs(summaries)
    groups = comparable(table_rows(read_sweep(folder)))
    if any(len(row.scores) > 1 for rows in groups for row in rows):
        behind = {number: lead for rows in groups for number, lead in leads(rows).items()}
        lines = [_line(r.setting.values, r.mean, behind.get(r.number)) for g in groups for r in g]
        print_table(lines, _BY_SETTING, ruled=True)
        _print_paragraph(" ".join(map(conclusion, groups)))
    print_paths("Sweep", folder)


def print_search(folder: Path) -> None:
    """The trials, best first, and the command that trains the best one again."""
    ranking = rank_trials(read_sweep(folder))
    if ranking is None or ranking.best is None:
        raise ValueError(f"no trial of the search in {folder} finished")
    _print_jobs({f"{job.folder}: {job.name}": job.run.summary for job in ranking.trials})
    print_paths("Sweep", folder)
    print(f"Best trial: {ranking.best.folder}, with a score of {ranking.best.run.score:.5g}")
    print(f"To train it again: {ranking.command}")


def print_comparison(comparison: Comparison) -> None:
    lines = [(*_line(*entrant[:3]), entrant.outcome) for entrant in comparison.entrants]
    print_table(lines, (*_BY_SETTING, "Outcome"), ruled=True)
    print_paths("Sweep", comparison.folder)
    print(f"\n{comparison.headline}")
    _print_paragraph(" ".join(comparison.explanation))


def _line(
    values: dict[str, str], mean: Aggregate | None, lead: Difference | None
) -> tuple[str, ...]:
    def estimate(value: float, ends: tuple[float, float] | None, digits: int) -> str:
        return figure(value, digits) + (f"\n({interval(ends, digits)})" if ends else "")

    return (
        "\n".join(assignments({key: value}) for key, value in values.items()) or "all jobs",
        str(mean.seeds if mean else 0),
        estimate(mean.value, mean.ends, 4) if mean else "",
        estimate(lead.mean, lead.ends, 3) if lead else "",
    )


def _print_paragraph(text: str) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    wrapped = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    print(wrapped if sys.stdout.isatty() else text)


def _print_jobs(summaries: dict[str, dict[str, Any]]) -> None:
    rows: list[tuple[str, ...]] = []
    for name, summary in summaries.items():
        score, status = score_of(summary), summary.get("status", "not started")
        rows.append((name, status, "" if score is None else f"{score:.5g}", _worth(summary)))
    print_table(rows, header=("Job", "Status", "Score", "Effective batch size"))
    for name, summary in summaries.items():
        if summary.get("error"):
            print(f"Job {name} failed: {summary['error']}")


def _worth(summary: dict[str, Any]) -> str:
    known = (stats for stats in summary.get("replay", {}).values() if stats.get("worth"))
    return next((f"{figure(each['worth'])} of {each['batch_size']:,}" for each in known), "")
