"""A sweep as its folder tells it: its jobs, gathered into settings that differ only in seed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbtorch._run_files import MANIFEST, read_json
from rbtorch.report.aggregate import Aggregate, aggregate
from rbtorch.report.run_reader import Run


@dataclass(frozen=True)
class Job:
    name: str
    #: Its folder, inside the sweep's.
    folder: str
    #: The swept keys and this job's values, as they were typed.
    varied: dict[str, str]
    run: Run
    overrides: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    """One combination of the swept values, and its job for each seed."""

    values: dict[str, str]
    jobs: list[Job]

    @property
    def runs(self) -> list[Run]:
        """The finished runs. A seed that was swept twice counts once."""
        finished = [job for job in self.jobs if job.run.status == "finished"]
        return list({job.varied.get("seed"): job.run for job in finished}.values())

    def aggregate(self, figure: Callable[[Run], float | None]) -> Aggregate | None:
        return aggregate(figure(run) for run in self.runs)


@dataclass(frozen=True)
class Sweep:
    path: Path
    jobs: list[Job]
    #: For a search: whether it maximises, and the command that its trials' overrides follow.
    search: dict[str, Any] | None = None

    @property
    def keys(self) -> list[str]:
        """What varied, other than the seed."""
        return list(dict.fromkeys(key for job in self.jobs for key in job.varied if key != "seed"))

    @property
    def settings(self) -> list[Setting]:
        keys = self.keys
        jobs: dict[tuple[str, ...], list[Job]] = {}
        for job in self.jobs:
            jobs.setdefault(tuple(job.varied.get(key, "") for key in keys), []).append(job)
        return [Setting(dict(zip(keys, each, strict=True)), jobs[each]) for each in jobs]


def read_sweep(folder: str | Path) -> Sweep:
    path = Path(folder).expanduser().resolve()
    manifest = read_json(path / MANIFEST)
    jobs = [
        Job(
            entry["name"],
            entry["folder"],
            entry["varied"],
            Run(path / entry["folder"]),
            entry.get("overrides", []),
        )
        for entry in manifest["jobs"]
    ]
    return Sweep(path, jobs, manifest.get("search"))
