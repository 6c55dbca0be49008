"""Searches: a sweeper plugin proposes the trials, and they run as a grid's jobs do."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rbtorch._run_files import MANIFEST, RunFiles, read_json, score_of
from rbtorch._settings import settings_that_matter
from rbtorch.sweeps.dispatch import dispatching, unfinished
from rbtorch.sweeps.grid import sweep_overrides
from rbtorch.sweeps.jobs import Job, JobMaker
from rbtorch.sweeps.launchers import launcher_context
from rbtorch.sweeps.plan import check_scoring, folder_name, named_folder
from rbtorch.sweeps.sweepers import as_in_a_grid, maximises, sweeper_context, what_it_searches
from rbtorch.training.config.compose import explaining_errors
from rbtorch.training.config.hydra_app import App, make_sweeper
from rbtorch.training.config.keys import Config
from rbtorch.training.messages import write_report_or_warn
from rbtorch.training.run_folder import RunFolder, write_json

log = logging.getLogger(__name__)


def launch_search(app: App, master: DictConfig, command: list[str]) -> Path:
    """Run the search and return its folder. `command`, with a trial's overrides, runs that one."""
    overrides = sweep_overrides(app, master)
    fixed = {each.get_key_element() for each in overrides if not each.is_sweep_override()}
    swept = [each.input_line or "" for each in overrides if each.is_sweep_override()]
    name = _name(master, swept)
    folder = named_folder(master) or Path("multirun", name).resolve()
    if master.hydra.mode is not None:  # Or the experiment's file would start the search again.
        command = [*command, "hydra.mode=RUN"]
    about = {"name": name, "maximise": maximises(master.hydra.sweeper), "command": command}
    earlier = _earlier_trials(folder, name)
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)

    with sweeper_context(master.hydra.sweeper), dispatching(app, master, folder) as (context, run):
        trials = _Trials(JobMaker(app, master), folder, about, fixed, earlier, run)
        with explaining_errors(app, typed):
            sweeper = make_sweeper(context, master, trials)
        try:
            # Around all the batches, so that Ray starts once.
            with launcher_context(master.hydra.launcher, []):
                sweeper.sweep([*typed, *as_in_a_grid(overrides, master.hydra.sweeper)])
        except Exception as error:
            if trials.all_failed:  # The sweeper finds no best trial, and says only that.
                raise ValueError(f"every trial failed, the last with: {trials.error}") from error
            raise
        finally:
            if trials.wants_report:
                write_report_or_warn(folder)
    return folder


class _Trials:
    """Stands in for the sweeper's launcher. Values that were tried before are not trained again."""

    def __init__(
        self,
        maker: JobMaker,
        folder: Path,
        about: dict[str, Any],
        fixed_keys: set[str],
        entries: list[dict[str, Any]],
        run: Callable[[list[Job]], None],
    ) -> None:
        self._maker, self._folder, self._about = maker, folder, about
        self._fixed_keys, self._entries, self._run = fixed_keys, entries, run
        self._unchecked = [entry["folder"] for entry in entries]
        self._has_score = False
        self.error: str | None = None
        self.wants_report = False

    @property
    def all_failed(self) -> bool:
        return self.error is not None and not self._has_score

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[Any]:
        jobs = [self._job(list(overrides)) for overrides in job_overrides]
        write_json(self._folder / MANIFEST, {"search": self._about, "jobs": self._entries})
        if not initial_job_idx:
            log.info(f"Search in {self._folder}; the same command continues it.")
        if waiting := unfinished(list({job.number: job for job in jobs}.values())):
            self._run(waiting)
        self.wants_report |= any(isinstance(j.config, Config) and j.config.report for j in jobs)
        return [self._result(job) for job in jobs]

    def _job(self, overrides: list[str]) -> Job:
        pairs = [each.partition("=") for each in overrides]
        varied = {key.lstrip("+"): value for key, _, value in pairs if key not in self._fixed_keys}
        tried = [entry["varied"] for entry in self._entries]
        number = tried.index(varied) if varied in tried else len(tried)
        job = self._maker.make(self._folder, number, overrides, list(varied))
        if any(each["folder"] == job.subdir and each["varied"] != varied for each in self._entries):
            raise ValueError("hydra.sweep.subdir gives several jobs the same folder")
        if isinstance(job.config, Config):
            job.folder.check_can_hold(job.config)
            while self._unchecked:
                check_scoring(RunFolder(self._folder / self._unchecked.pop()), job.config, varied)
        self._entries[number : number + 1] = [job.entry]
        return job

    def _result(self, job: Job) -> "_Result":
        summary = job.folder.read_summary()
        if summary.get("status") != "finished":
            self.error = summary.get("error") or "it did not finish"
            return _Result(ValueError(self.error))
        if (score := score_of(summary)) is None:
            self.error = None
            raise ValueError("a search needs each trial's score: set eval.episodes to at least 1")
        self._has_score = True
        return _Result(score)


@dataclass
class _Result:
    """What a sweeper reads of Hydra's `JobReturn`, which would print a line for each failure."""

    outcome: float | Exception

    @property
    def return_value(self) -> float:
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def _name(master: DictConfig, swept: list[str]) -> str:
    """The same for the same search, however many trials it has."""
    tree: Any = OmegaConf.to_container(master)
    sweeper = what_it_searches(tree.pop("hydra")["sweeper"])
    keys = [each.partition("=")[0].lstrip("+") for each in swept]
    return folder_name(
        ["search", *keys], [settings_that_matter(tree), tree["steps"], swept, sweeper]
    )


def _earlier_trials(folder: Path, name: str) -> list[dict[str, Any]]:
    if RunFiles(folder).summary.exists():
        raise ValueError(f"{folder} holds a single run: use another folder for the search")
    if not (folder / MANIFEST).exists():
        return []
    manifest = read_json(folder / MANIFEST)
    if manifest.get("search", {}).get("name") != name:
        raise ValueError(f"{folder} holds a sweep with other settings: use another folder")
    return manifest["jobs"]
