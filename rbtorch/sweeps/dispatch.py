"""Sweeps: write the manifest, and hand the unfinished jobs to a Hydra launcher."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from rbtorch._run_files import MANIFEST
from rbtorch.sweeps.grid import grid_of, swept_keys
from rbtorch.sweeps.job_runner import JobRunner, Member
from rbtorch.sweeps.jobs import Job, JobMaker
from rbtorch.sweeps.launchers import is_worker_crash, launcher_context
from rbtorch.sweeps.packing import Pack, Packer, in_parts
from rbtorch.sweeps.plan import find_folder, plan_jobs
from rbtorch.training.config.compose import explaining_errors
from rbtorch.training.config.hydra_app import App, launch
from rbtorch.training.config.keys import Config, as_literal, check_limits
from rbtorch.training.config.overrides import quoted, resume_target
from rbtorch.training.messages import write_report_or_warn
from rbtorch.training.run_folder import write_json

log = logging.getLogger(__name__)

_CRASH = "its process died, as on a segmentation fault or when memory runs out"


def compose_sweep(app: App, overrides: Sequence[str]) -> DictConfig:
    if resume_target(overrides):
        raise ValueError("resume= is for one run: to continue a sweep, run its command again")
    with explaining_errors(app, overrides):
        master = app.compose(overrides, sweep=True)
    check_limits({"hydra": OmegaConf.to_container(master.hydra)})
    return master


def launch_sweep(app: App, master: DictConfig) -> tuple[Path, dict[str, dict[str, Any]]]:
    """Run the jobs that are not finished. Return the folder, and each job's summary by name."""
    maker, grid = JobMaker(app, master), grid_of(app, master)
    if len(grid) > 100:
        log.info(f"Checking the configs of {len(grid):,} jobs.")
    keys = swept_keys(grid)
    folder = find_folder(maker, grid, keys)
    jobs, entries = plan_jobs(maker, folder, grid, keys)
    write_json(folder / MANIFEST, {"jobs": entries})
    waiting = unfinished(jobs)
    finished = f", {len(jobs) - len(waiting)} finished already," if waiting != jobs else ""
    log.info(f"Sweep of {len(jobs)} jobs{finished} in {folder}; the same command continues it.")

    with dispatching(app, master, folder) as (_, run):
        run(waiting)
    if any(isinstance(job.config, Config) and job.config.report for job in jobs):
        write_report_or_warn(folder)
    return folder, {f"{job.subdir}: {job.name}": job.folder.read_summary() for job in jobs}


@contextmanager
def dispatching(
    app: App, master: DictConfig, folder: Path, console_level: int = logging.INFO
) -> Iterator[tuple[HydraContext, Callable[[list[Job]], None]]]:
    """Between Hydra's callbacks for a sweep: a function that packs some jobs and runs them."""
    # Absolute, because a cluster's workers start in folders of their own.
    master.hydra.sweep.dir = as_literal(str(folder))
    packer = Packer(app.import_paths)

    def run(jobs: list[Job]) -> None:
        packs = packer.pack(jobs)
        size = master.hydra.sweeper.get("max_batch_size") or max(len(packs), 1)
        rounds = [packs[start : start + size] for start in range(0, len(packs), size)]
        _launch_around_crashes(partial(_launch, app, master, context, console_level), rounds)

    with app.sweeping(master) as context:
        yield context, run


def unfinished(jobs: list[Job]) -> list[Job]:
    waiting = []
    for job in jobs:
        if isinstance(job.config, ValueError):
            log.warning(f"{job.name} will fail: {job.config}")
        if isinstance(job.config, ValueError) or not job.folder.has_finished(job.config):
            waiting.append(job)
    return waiting


def _launch(
    app: App, master: DictConfig, context: HydraContext, console_level: int, packs: list[Pack]
) -> None:
    folder = Path(master.hydra.sweep.dir)
    by_folder = {pack[0].subdir: _members(pack) for pack in packs}
    in_process = master.hydra.launcher._target_.endswith(".BasicLauncher")
    task = JobRunner(by_folder, folder.name, app.import_paths, in_process, console_level)
    # A launcher numbers its jobs afresh, so each is told its folder.
    overrides = [
        [
            *job.overrides,
            f"hydra.sweep.dir={quoted(str(folder))}",
            f"hydra.sweep.subdir={quoted(job.subdir)}",
        ]
        for job, *_ in packs
    ]
    master = copy.deepcopy(master)  # Launchers change it.
    with launcher_context(master.hydra.launcher, [job.folder for pack in packs for job in pack]):
        launch(context, master, task, overrides)  # Each job's folder says how it ended.


def _members(pack: Pack) -> list[Member]:
    configs: list[Any] = [None, *(job.config for job in pack[1:])]
    pairs = zip(pack, configs, strict=True)
    return [Member(job.number, job.name, job.folder, config) for job, config in pairs]


def _launch_around_crashes(start: Callable[[list[Pack]], None], rounds: list[list[Pack]]) -> None:
    """A worker that dies takes the launcher down. Go on, with each pack that was running alone.

    A pack that dies even then is halved, until the job that causes it is found.
    """
    while rounds:
        packs = rounds.pop(0)
        try:
            start(packs)
        except Exception as error:
            if not is_worker_crash(error):
                raise
            [first, *others] = packs[0]
            if len(packs) == 1 and not others:
                log.error(f"{first.name} failed: {_CRASH}")
                first.folder.mark_failed(_CRASH)
                continue
            log.warning("A job's process died. The others continue from their checkpoints.")
            if len(packs) == 1:
                rounds += [[half] for half in in_parts(packs[0], 2)]
                continue
            suspects = [pack for pack in packs if any(map(_is_running, pack))] or packs
            rest = [pack for pack in packs if pack not in suspects]
            rounds += [each for each in (rest, *([pack] for pack in suspects)) if each]


def _is_running(job: Job) -> bool:
    return job.folder.read_summary().get("status") == "running"
