"""Which folder holds a sweep, and which of the jobs in it a command asks for.

A job is known by its settings. It keeps the number and the folder that it was first given.
"""

import hashlib
import json
from collections.abc import Collection, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from rbtorch._run_files import MANIFEST, RunFiles, read_json
from rbtorch._settings import SCORING, by_key, comparable, flatten
from rbtorch.sweeps.jobs import Job, JobMaker
from rbtorch.training.config.keys import Config, experiment_settings
from rbtorch.training.run_folder import RunFolder

Entry = dict[str, Any]
Grid = list[list[str]]

_SWEEPS = Path("multirun")


def find_folder(maker: JobMaker, grid: Grid, keys: list[str], *, comparing: bool = False) -> Path:
    """The one that the command names, or that has some of its jobs, or else a new one."""
    if named := named_folder(maker.master):
        return named
    jobs = [maker.make(Path(), number, each, keys) for number, each in enumerate(grid)]
    valid = [(job.config, job.varied) for job in jobs if isinstance(job.config, Config)]
    settings = [[experiment_settings(config), config.steps, varied] for config, varied in valid]
    own = (_SWEEPS / folder_name(["compare"] * comparing + keys, settings)).resolve()
    if (own / MANIFEST).exists():
        return own
    folders = sorted(each.parent.resolve() for each in _SWEEPS.glob(f"*/{MANIFEST}"))
    shared = {folder: _jobs_in_common(folder, jobs, keys, comparing) for folder in folders}
    for folder in sorted(filter(shared.get, folders), key=lambda each: -shared[each]):
        with suppress(ValueError):
            plan_jobs(maker, folder, grid, keys)
            return folder
    return own


def named_folder(master: DictConfig) -> Path | None:
    folder = str(master.hydra.sweep.dir)
    return None if folder == "auto" else Path(folder).expanduser().resolve()


def folder_name(keys: list[str], settings: Any) -> str:
    """A name that the same jobs always get, under any launcher."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()
    return "-".join([*(key.replace("/", ".") for key in keys[:4]), digest[:8]])


def plan_jobs(
    maker: JobMaker, folder: Path, grid: Grid, keys: list[str]
) -> tuple[list[Job], list[Entry]]:
    """The grid's jobs, and the manifest's entries for these and the folder's other jobs.

    It refuses a folder whose jobs would differ in anything that their labels do not say.
    """
    entries = _entries(folder)
    earlier = [_typed(entry) for entry in entries]
    asked = [by_key(overrides) for overrides in grid]
    seeds = {typed.get("seed") for typed in (*earlier, *asked)}
    labelled = [*(key for entry in entries for key in entry["varied"]), *keys]
    keys = list(dict.fromkeys(labelled + ["seed"] * (len(seeds) > 1)))

    def make(number: int, overrides: list[str]) -> Job:
        subdir = entries[number]["folder"] if number < len(entries) else ""
        return maker.make(folder, number, overrides, keys, subdir)

    def values(typed: dict[str, str]) -> Hashable:
        return comparable({key: typed[key].partition("=")[2] for key in keys if key in typed})

    numbers = _pair_up(dict(enumerate(map(values, asked))), dict(enumerate(map(values, earlier))))
    # The other jobs, as this command would make them. Some may be the grid's under other words.
    fixed = [override for key, override in asked[0].items() if key not in keys]
    others = {
        number: make(number, fixed + [typed[key] for key in keys if key in typed])
        for number, typed in enumerate(earlier)
        if number not in numbers.values()
    }
    if others:
        unpaired = (place for place in range(len(grid)) if place not in numbers)
        numbers |= _pair_up(
            {place: _identity(make(len(entries), grid[place]).config, keys) for place in unpaired},
            {number: _identity(job.config, keys) for number, job in others.items()},
        )
    unused = iter(range(len(entries), len(entries) + len(grid)))
    jobs = [make(numbers[i] if i in numbers else next(unused), each) for i, each in enumerate(grid)]
    everything = others | {job.number: job for job in jobs}
    _check(folder, jobs, list(everything.values()))
    return jobs, [everything[number].entry for number in sorted(everything)]


def check_scoring(run: RunFolder, config: Config, swept: Collection[str] = ()) -> None:
    """Refuse to set new scores beside those of a finished run that was scored by another rule."""
    if run.config.exists() and run.has_finished(config):
        saved, new = flatten(run.read_config().model_dump()), flatten(config.model_dump())
        for key in (key for key in SCORING if key not in swept and saved[key] != new[key]):
            raise ValueError(
                f"{run.path} was scored with {key}={saved[key]}, not {new[key]}, and such scores "
                "cannot be compared: leave it as it was, or name another hydra.sweep.dir"
            )


def _check(folder: Path, asked: list[Job], everything: list[Job]) -> None:
    if all(isinstance(job.config, ValueError) for job in asked):
        raise ValueError(asked[0].config)
    if len({job.subdir for job in everything}) < len(everything):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder")
    too_long = []
    for job in everything:
        if isinstance(job.config, Config):
            job.folder.check_can_hold(job.config)
            check_scoring(job.folder, job.config)
            if steps := job.folder.read_summary().get("steps"):
                too_long.append(steps >= job.config.steps + job.config.env.num_envs)
        elif job.folder.config.exists():
            raise ValueError(f"{job.folder.path} holds a run with other settings: {job.config}")
    # One job alone may have been resumed. The report then shows it apart, with its steps.
    if too_long and all(too_long):
        raise ValueError(
            f"the jobs in {folder} have trained for more steps than this command asks for: "
            "raise steps, or use another folder"
        )


def _entries(folder: Path) -> list[Entry]:
    if RunFiles(folder).summary.exists():
        raise ValueError(f"{folder} holds a single run: use another folder for the sweep")
    manifest = read_json(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    if "search" in manifest:
        raise ValueError(f"{folder} holds a search: use another folder")
    return manifest.get("jobs", [])


def _typed(entry: Entry) -> dict[str, str]:
    return by_key(entry.get("overrides") or (f"{k}={v}" for k, v in entry["varied"].items()))


def _pair_up(asked: dict[int, Hashable], earlier: dict[int, Hashable]) -> dict[int, int]:
    """For each place in the grid, the number of an equal job. None is given twice."""
    free: dict[Hashable, list[int]] = {}
    for number, value in earlier.items():
        free.setdefault(value, []).append(number)
    return {place: free[value].pop(0) for place, value in asked.items() if free.get(value)}


def _identity(config: Config | ValueError, keys: Collection[str] = ()) -> Hashable:
    if isinstance(config, ValueError):
        return config  # Equal to nothing else.
    flat = flatten(config.model_dump())
    also = {key: flat[key] for key in ("steps", *SCORING, *keys) if key in flat}
    return comparable(experiment_settings(config) | also)


def _jobs_in_common(folder: Path, jobs: list[Job], keys: list[str], comparing: bool) -> int:
    """By their labels, of which one is checked. 0 for a sweep over any key that ours is not."""
    with suppress(ValueError, OSError, LookupError):  # A damaged folder is no concern of ours.
        entries = _entries(folder)
        theirs = list(entries[0]["varied"])
        if not set(theirs) <= {*keys, "seed"}:
            return 0
        if not comparing and "comparison" in read_json(folder / MANIFEST):
            return 0
        labels = {comparable([job.varied.get(key) for key in theirs]) for job in jobs}
        alike = (each for each in entries if comparable(list(each["varied"].values())) in labels)
        runs = [
            run for each in alike if (run := RunFolder(folder / each["folder"])).config.exists()
        ]
        if runs and _identity(runs[0].read_config()) in {_identity(job.config) for job in jobs}:
            return len(runs)
    return 0
