"""A search's trials in order of merit, and the command that trains the best one again."""

import shlex
from dataclasses import dataclass

from rbtorch.report.sweep_reader import Job, Sweep


@dataclass(frozen=True)
class Ranking:
    #: The best first, and those with no final score last.
    trials: list[Job]
    keys: list[str]
    maximise: bool
    best: Job | None
    command: str | None


def rank_trials(sweep: Sweep) -> Ranking | None:
    """None for a grid."""
    if sweep.search is None:
        return None
    maximise = sweep.search["maximise"]
    scored = [job for job in sweep.jobs if final_score(job) is not None]
    scored.sort(key=lambda job: final_score(job) or 0.0, reverse=maximise)
    others = [job for job in sweep.jobs if final_score(job) is None]
    keys = list(dict.fromkeys(key for job in sweep.jobs for key in job.varied))
    best = scored[0] if scored else None
    command = shlex.join([*sweep.search["command"], *best.overrides]) if best else None
    return Ranking([*scored, *others], keys, maximise, best, command)


def final_score(job: Job) -> float | None:
    """A trial that failed may have been evaluated on the way, which does not count."""
    return job.run.score if job.run.status == "finished" else None
