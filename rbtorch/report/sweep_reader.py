"""Sweeps as their folders tell them: jobs, gathered into settings that differ only in seed."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from rbtorch._run_files import MANIFEST, read_json
from rbtorch._settings import (
    FREE_ON_RESUME,
    SCORING,
    by_key,
    comparable,
    flatten,
    is_among,
    label,
    settings_that_matter,
)
from rbtorch.report.aggregate import Aggregate, aggregate
from rbtorch.report.comparison import Comparison
from rbtorch.report.run_reader import Run, checked_folder
from rbtorch.report.wording import assignments

Item = TypeVar("Item")

#: These do not make a run another run, but runs that differ in them are not pooled.
_ALSO_TELL_APART = ("steps", *SCORING)


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


@dataclass(frozen=True)
class Job:
    #: Its folder, inside the sweep's.
    folder: str
    #: The keys that tell the jobs apart, and this job's values.
    varied: dict[str, str]
    run: Run
    overrides: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return assignments(self.varied) or "job"

    @property
    def seed(self) -> Any:
        return comparable(self.run.config.get("seed", self.varied.get("seed")))


@dataclass(frozen=True)
class Setting:
    """One combination of the swept values, and its job for each seed."""

    values: dict[str, str]
    jobs: list[Job]

    @cached_property
    def by_seed(self) -> dict[Any, Run]:
        """The finished runs. A seed that was swept twice counts once."""
        return {job.seed: job.run for job in self.jobs if job.run.status == "finished"}

    @property
    def runs(self) -> list[Run]:
        return list(self.by_seed.values())

    def aggregate(self, figure: Callable[[Run], float | None]) -> Aggregate | None:
        return aggregate(figure(run) for run in self.runs)


@dataclass(frozen=True)
class Sweep:
    #: One folder, or several that are joined.
    paths: list[Path]
    jobs: list[Job]
    #: For a search: whether it maximises, and the command that its trials' overrides follow.
    search: dict[str, Any] | None = None
    comparison: Comparison | None = None

    @property
    def keys(self) -> list[str]:
        """What varied, other than the seed."""
        return _keys(self.jobs)

    @cached_property
    def settings(self) -> list[Setting]:
        keys = self.keys
        return [
            Setting({key: jobs[0].varied.get(key, "") for key in keys}, jobs)
            for jobs in _by_setting(self.jobs)
        ]


def read_sweep(*folders: str | Path) -> Sweep:
    """One sweep, or several as one. A single run counts as a sweep of one job."""
    paths = list(dict.fromkeys(checked_folder(folder) for folder in folders))
    manifests = [_manifest(path) for path in paths]
    sweeps = [
        [
            Job(e["folder"], dict(e["varied"]), Run(path / e["folder"]), e.get("overrides", []))
            for e in manifest["jobs"]
        ]
        for path, manifest in zip(paths, manifests, strict=True)
    ]
    jobs = [job for sweep in sweeps for job in sweep]
    if len(paths) > 1:
        _label_with(jobs, [*_keys(jobs), *_typed_differently(jobs), "seed"])
    _label_as_run(jobs)
    if len(paths) > 1:
        _part_by_folder(paths, sweeps)
        return Sweep(paths, jobs)
    about = manifests[0].get("comparison")
    return Sweep(paths, jobs, manifests[0].get("search"), about and Comparison(paths[0], about))


def _manifest(path: Path) -> dict[str, Any]:
    is_sweep = (path / MANIFEST).is_file()
    return read_json(path / MANIFEST) if is_sweep else {"jobs": [{"folder": ".", "varied": {}}]}


def _keys(jobs: list[Job]) -> list[str]:
    return list(dict.fromkeys(key for job in jobs for key in job.varied if key != "seed"))


def _by_setting(jobs: list[Job]) -> list[list[Job]]:
    keys = _keys(jobs)
    return grouped(jobs, lambda job: tuple(job.varied.get(key, "") for key in keys))


def _label(job: Job, key: str) -> str:
    return label(key, by_key(job.overrides), job.run.config)


def _label_with(jobs: list[Job], keys: list[str]) -> None:
    for job in jobs:
        job.varied.update({key: _label(job, key) for key in keys if key not in job.varied})


def _typed_differently(jobs: list[Job]) -> list[str]:
    typed = dict.fromkeys(key for job in jobs for key in by_key(job.overrides))
    keys = [key for key in typed if key == "steps" or not is_among(key, FREE_ON_RESUME)]
    return [key for key in keys if len({comparable(_label(job, key)) for job in jobs}) > 1]


def _label_as_run(jobs: list[Job]) -> None:
    """Make the labels say what ran, whatever was typed or has been resumed since."""
    spellings: dict[Hashable, str] = {}
    for job in jobs:
        config = flatten(job.run.config)
        for key, text in job.varied.items():
            text = str(config[key]) if type(config.get(key)) is int else text
            job.varied[key] = spellings.setdefault((key, comparable(text)), text)
    for key in _ALSO_TELL_APART:
        started = [job for job in jobs if job.run.config]
        actual = {id(job): label(key, {}, job.run.config) for job in started}
        if any(len({actual[id(job)] for job in each}) > 1 for each in _by_setting(started)):
            for job in jobs:
                job.varied[key] = actual.get(id(job)) or _label(job, key)


def _part_by_folder(paths: list[Path], sweeps: list[list[Job]]) -> None:
    """If jobs of two folders have one label but other settings, the folder joins the label."""
    seen: dict[Hashable, Hashable] = {}
    differ = False
    for sweep in sweeps:
        for jobs in _by_setting([job for job in sweep if job.run.config]):
            values = comparable({k: v for k, v in jobs[0].varied.items() if k != "seed"})
            first, *others = (settings_that_matter(job.run.config) for job in jobs)
            # What changes with the seed, such as an environment's own, is no part of the setting.
            shared = {k: v for k, v in first.items() if all(each.get(k) == v for each in others)}
            setting = comparable({key: value for key, value in shared.items() if key != "seed"})
            differ |= seen.setdefault(values, setting) != setting
    if differ:
        are_distinct = len({path.name for path in paths}) == len(paths)
        for path, sweep in zip(paths, sweeps, strict=True):
            for job in sweep:
                job.varied["sweep"] = path.name if are_distinct else str(path)
