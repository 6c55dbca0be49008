"""Sweeps: plan the jobs, write the manifest, and hand them to a Hydra launcher."""

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from rbtorch._run_files import MANIFEST
from rbtorch.training.compose import App, resume_target
from rbtorch.training.config import Config, as_literal, experiment_settings, parse_config
from rbtorch.training.job import JobRunner
from rbtorch.training.launchers import is_worker_crash, launcher_context
from rbtorch.training.messages import write_report_or_warn
from rbtorch.training.run_folder import RunFolder, write_json

log = logging.getLogger(__name__)

_CRASH = "its process died, as on a segmentation fault or when memory runs out"


@dataclass
class Job:
    #: Its folder, inside the sweep's.
    folder: str
    overrides: list[str]
    #: The swept keys and this job's values, as they were typed.
    varied: dict[str, str]
    #: Its checked config, or why that is invalid.
    config: Config | ValueError

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.varied.items()) or "job"


def launch_sweep(app: App, overrides: Sequence[str]) -> tuple[Path, dict[str, dict[str, Any]]]:
    """Run the jobs that are not finished. Return the folder, and each job's summary by name."""
    if resume_target(overrides):
        raise ValueError("resume= is for one run: to continue a sweep, run its command again")
    master = app.compose(overrides, sweep=True)
    jobs = _plan(app, master)
    configs = [job.config for job in jobs if isinstance(job.config, Config)]
    if not configs:
        raise ValueError(jobs[0].config)
    folder = _sweep_folder(master, jobs)
    job_folders = [RunFolder(folder / job.folder) for job in jobs]
    for job, job_folder in zip(jobs, job_folders, strict=True):
        if isinstance(job.config, Config):
            job_folder.check_can_hold(job.config)
        else:
            log.warning(f"{job.name} will fail: {job.config}")
    _write_manifest(folder, jobs)
    log.info(f"Sweep of {len(jobs)} jobs in {folder}; if it is stopped, this command continues it.")

    # Absolute, because a cluster's workers start in folders of their own.
    sweep_dir = QuotedString(as_literal(str(folder)), Quote.single).with_quotes()

    def launch(numbers: list[int]) -> None:
        task = JobRunner({n: jobs[n].name for n in numbers}, folder.name, app.import_paths)
        with launcher_context(master, job_folders) as launcher_overrides:
            final = [*overrides, *launcher_overrides, f"hydra.sweep.dir={sweep_dir}"]
            app.hydra.multirun(app.config_name, task, final)

    _launch_around_crashes(launch, job_folders)
    if configs[0].report:
        write_report_or_warn(folder)
    labels = [f"{job.folder}: {job.name}" for job in jobs]
    summaries = [job_folder.read_summary() for job_folder in job_folders]
    return folder, dict(zip(labels, summaries, strict=True))


def _launch_around_crashes(launch: Callable[[list[int]], None], folders: list[RunFolder]) -> None:
    """A worker that dies takes the launcher down. Go on, with each job that was running alone."""
    rounds = [list(range(len(folders)))]
    while rounds:
        numbers = rounds.pop(0)
        try:
            launch(numbers)
        except Exception as error:
            if not is_worker_crash(error):
                raise
            if len(numbers) == 1:
                log.error(f"The job in {folders[numbers[0]].path} failed: {_CRASH}")
                folders[numbers[0]].mark_failed(_CRASH)
                continue
            log.warning("A job's process died. The others continue from their checkpoints.")
            statuses = {n: folders[n].read_summary().get("status") for n in numbers}
            left = [n for n in numbers if statuses[n] != "finished"]
            suspects = [n for n in left if statuses[n] == "running"] or left
            others = [n for n in left if n not in suspects]
            rounds += [each for each in (others, *([n] for n in suspects)) if each]


def _plan(app: App, master: DictConfig) -> list[Job]:
    """The jobs that Hydra's sweeper will make, in its order."""
    if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
        raise ValueError("only Hydra's basic sweeper is supported: list the values to sweep")
    presets = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
    [grid] = BasicSweeper.split_arguments(app.parse([*presets, *typed]), max_batch_size=None)
    jobs = []
    for number, overrides in enumerate(grid):
        with app.explaining_errors(overrides):
            cfg = app.hydra.config_loader.load_sweep_config(master, overrides)
        cfg.hydra.job.num = number
        config: Config | ValueError
        try:
            config = parse_config(app.task_config(cfg))
        except ValueError as error:
            config = error
        swept = [each for each in overrides if not all(each in other for other in grid)]
        varied = {key.lstrip("+"): value for key, _, value in (s.partition("=") for s in swept)}
        jobs.append(Job(str(cfg.hydra.sweep.subdir), overrides, varied, config))
    if len({job.folder for job in jobs}) < len(jobs):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder")
    return jobs


def _sweep_folder(master: DictConfig, jobs: list[Job]) -> Path:
    """The user's choice, or a name that the same jobs always get, under any launcher."""
    if master.hydra.sweep.dir != "auto":
        return Path(str(master.hydra.sweep.dir)).expanduser().resolve()
    settings = [
        [experiment_settings(job.config), job.config.steps, job.varied]
        for job in jobs
        if isinstance(job.config, Config)
    ]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()
    keys = [key.replace("/", ".") for key in jobs[0].varied][:4]
    return Path("multirun", "-".join([*keys, digest[:8]])).resolve()


def _write_manifest(folder: Path, jobs: list[Job]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    entries = [
        {"folder": job.folder, "name": job.name, "varied": job.varied, "overrides": job.overrides}
        for job in jobs
    ]
    write_json(folder / MANIFEST, {"jobs": entries})
