"""Sweeps: write the manifest, and hand the unfinished jobs to a Hydra launcher."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from rbtorch._run_files import MANIFEST, RunFiles, read_json
from rbtorch.sweeps.job_runner import JobRunner
from rbtorch.sweeps.launchers import is_worker_crash, launcher_context
from rbtorch.sweeps.plan import Job, plan_sweep
from rbtorch.training.config.compose import App
from rbtorch.training.config.keys import Config, as_literal
from rbtorch.training.config.overrides import quoted, resume_target
from rbtorch.training.messages import write_report_or_warn
from rbtorch.training.run_folder import write_json

log = logging.getLogger(__name__)

_CRASH = "its process died, as on a segmentation fault or when memory runs out"


def compose_sweep(app: App, overrides: Sequence[str]) -> DictConfig:
    if resume_target(overrides):
        raise ValueError("resume= is for one run: to continue a sweep, run its command again")
    return app.compose(overrides, sweep=True)


def launch_sweep(app: App, master: DictConfig) -> tuple[Path, dict[str, dict[str, Any]]]:
    """Run the jobs that are not finished. Return the folder, and each job's summary by name."""
    folder, jobs = plan_sweep(app, master)
    configs = [job.config for job in jobs if isinstance(job.config, Config)]
    if not configs:
        raise ValueError(jobs[0].config)
    _check_folder(folder, jobs)
    write_json(folder / MANIFEST, {"jobs": [job.entry for job in jobs]})
    waiting = unfinished(jobs)
    finished = f", {len(jobs) - len(waiting)} finished already," if waiting != jobs else ""
    log.info(f"Sweep of {len(jobs)} jobs{finished} in {folder}; the same command continues it.")

    size = master.hydra.sweeper.max_batch_size or len(jobs)
    with dispatching(app, master, folder) as (_, run):
        run([waiting[start : start + size] for start in range(0, len(waiting), size)])
    if configs[0].report:
        write_report_or_warn(folder)
    return folder, {f"{job.subdir}: {job.name}": job.folder.read_summary() for job in jobs}


@contextmanager
def dispatching(
    app: App, master: DictConfig, folder: Path
) -> Iterator[tuple[HydraContext, Callable[[list[list[Job]]], None]]]:
    """Between Hydra's callbacks for a sweep: a function that runs rounds of jobs, one by one."""
    # Absolute, because a cluster's workers start in folders of their own.
    master.hydra.sweep.dir = as_literal(str(folder))
    context = HydraContext(config_loader=app.hydra.config_loader, callbacks=Callbacks(master))
    context.callbacks.on_multirun_start(config=master, config_name=app.config_name)
    yield context, partial(_launch_around_crashes, partial(_launch, app, master, context))
    context.callbacks.on_multirun_end(config=master, config_name=app.config_name)


def _check_folder(folder: Path, jobs: list[Job]) -> None:
    if RunFiles(folder).summary.exists():
        raise ValueError(f"{folder} holds a single run: use another folder for the sweep")
    for job in jobs:
        if isinstance(job.config, Config):
            job.folder.check_can_hold(job.config)
    if (folder / MANIFEST).exists():
        listed = {entry["folder"] for entry in read_json(folder / MANIFEST)["jobs"]}
        if left_out := sorted(listed - {job.subdir for job in jobs}):
            raise ValueError(
                f"{folder} holds a sweep with more jobs ({', '.join(left_out[:5])}): run all of "
                "them, continue one with resume=, or use another folder"
            )


def unfinished(jobs: list[Job]) -> list[Job]:
    waiting = []
    for job in jobs:
        if isinstance(job.config, ValueError):
            log.warning(f"{job.name} will fail: {job.config}")
        if isinstance(job.config, ValueError) or not job.folder.has_finished(job.config):
            waiting.append(job)
    return waiting


def _launch(app: App, master: DictConfig, context: HydraContext, jobs: list[Job]) -> None:
    folder = Path(master.hydra.sweep.dir)
    identities = {job.subdir: (job.number, job.name) for job in jobs}
    in_process = master.hydra.launcher._target_.endswith(".BasicLauncher")
    task = JobRunner(identities, folder.name, app.import_paths, in_process)
    # A launcher numbers its jobs afresh, so each is told its folder.
    overrides = [
        [
            *job.overrides,
            f"hydra.sweep.dir={quoted(str(folder))}",
            f"hydra.sweep.subdir={quoted(job.subdir)}",
        ]
        for job in jobs
    ]
    master = copy.deepcopy(master)  # Launchers change it.
    with launcher_context(master.hydra.launcher, [job.folder for job in jobs]):
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=master
        )
        launcher.launch(overrides, initial_job_idx=0)  # Each job's folder says how it ended.


def _launch_around_crashes(launch: Callable[[list[Job]], None], rounds: list[list[Job]]) -> None:
    """A worker that dies takes the launcher down. Go on, with each job that was running alone."""
    while rounds:
        jobs = rounds.pop(0)
        try:
            launch(jobs)
        except Exception as error:
            if not is_worker_crash(error):
                raise
            if len(jobs) == 1:
                log.error(f"{jobs[0].name} failed: {_CRASH}")
                jobs[0].folder.mark_failed(_CRASH)
                continue
            log.warning("A job's process died. The others continue from their checkpoints.")
            running = [job for job in jobs if job.folder.read_summary().get("status") == "running"]
            suspects = running or jobs
            others = [job for job in jobs if job not in suspects]
            rounds += [each for each in (others, *([job] for job in suspects)) if each]
