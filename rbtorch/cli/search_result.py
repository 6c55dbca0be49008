"""What a search ends with."""

from pathlib import Path

from rbtorch.cli.tables import print_sweep
from rbtorch.report.search_section import rank_trials
from rbtorch.report.sweep_reader import read_sweep


def print_search(folder: Path) -> None:
    """The trials, best first, and the command that trains the best one again."""
    ranking = rank_trials(read_sweep(folder))
    if ranking is None or ranking.best is None:
        raise ValueError(f"no trial of the search in {folder} finished")
    print_sweep(folder, {f"{job.folder}: {job.name}": job.run.summary for job in ranking.trials})
    print(f"Best trial: {ranking.best.folder}, with a score of {ranking.best.run.score:.5g}")
    print(f"To train it again: {ranking.command}")
