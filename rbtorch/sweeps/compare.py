"""A comparison: a sweep that chooses its next seeds from the scores so far."""

import logging
import os
import uuid
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from rbtorch._run_files import MANIFEST
from rbtorch._settings import by_key, flatten
from rbtorch.report.comparison import Comparison
from rbtorch.report.race import Rules
from rbtorch.report.wording import counted
from rbtorch.sweeps.dispatch import dispatching, unfinished
from rbtorch.sweeps.grid import MAX_JOBS, grid_of, swept_keys
from rbtorch.sweeps.jobs import Job, JobMaker
from rbtorch.sweeps.launchers import launcher_context
from rbtorch.sweeps.plan import find_folder, plan_jobs
from rbtorch.sweeps.progress import showing_progress
from rbtorch.sweeps.sweepers import is_search
from rbtorch.training.config.hydra_app import App
from rbtorch.training.config.keys import Config
from rbtorch.training.messages import write_report_or_warn
from rbtorch.training.run_folder import write_json
from rbtorch.training.sinks.wandb import WandbSink

log = logging.getLogger(__name__)

#: Larger packs gain little more. The buffers of one pack hold at most so many transitions.
_LARGEST_PACK, _TRANSITIONS_IN_A_PACK = 16, 4_000_000
_PACK_ON_A_CLUSTER = 6


def launch_comparison(app: App, master: DictConfig, rules: Rules, metric: str | None) -> Comparison:
    """Run rounds of seeds until there is a verdict. Jobs that have finished are not run again."""
    maker, settings = JobMaker(app, master), grid_of(app, master)
    keys = swept_keys(settings)
    _check_command(master, settings, keys, rules)
    samples = [maker.make(Path(), 0, overrides, keys) for overrides in settings]
    configs = [_checked(job, metric) for job in samples]
    if len({config.env.id for config in configs}) > 1:
        log.warning("The settings differ in env.id, so the verdict may only name the easier task.")

    def grid(contenders: list[int], seeds: int) -> list[list[str]]:
        new = seeds - max((each for each in rules.rounds if each < seeds), default=0)
        packing = _packing(master, settings[0], configs, len(contenders) * new)
        return [
            list(by_key([*settings[index], *packing, f"seed={configs[0].seed + n}"]).values())
            for index in contenders
            for n in range(seeds)
        ]

    contenders, seeds = list(range(len(settings))), rules.rounds[0]
    folder = find_folder(maker, grid(contenders, seeds), [*keys, "seed"], comparing=True)
    listed: list[dict[str, Any]] = [{"values": _values(job), "jobs": []} for job in samples]
    about = {"rules": asdict(rules), "metric": metric, "settings": listed}
    log.info(f"Comparing {len(settings)} settings in {folder}; the same command continues it.")
    with (
        dispatching(app, master, folder, logging.WARNING) as (_, run),
        launcher_context(master.hydra.launcher, []),  # Around all the rounds: Ray starts once.
    ):
        while seeds:
            jobs, entries = plan_jobs(maker, folder, grid(contenders, seeds), [*keys, "seed"])
            for place, index in enumerate(contenders):
                listed[index]["jobs"] = [job.subdir for job in jobs[place * seeds :][:seeds]]
            write_json(folder / MANIFEST, {"comparison": about, "jobs": entries})
            waiting = unfinished(jobs)
            log.info(
                f"Round {rules.rounds.index(seeds) + 1} of at most {len(rules.rounds)}: "
                f"{len(contenders)} settings on {seeds} seeds, with "
                f"{counted(len(waiting), 'run')} to do."
            )
            with showing_progress(waiting):
                run(waiting)
            comparison = Comparison(folder, about)
            if comparison.standing.seeds < seeds:
                raise ValueError("some runs were stopped: the same command continues them")
            log.info(comparison.progress)
            contenders, seeds = (
                sorted(comparison.standing.contenders),
                comparison.standing.next_seeds,
            )
    if configs[0].report:
        write_report_or_warn(folder)
    _tell_wandb(configs[0], comparison)
    return comparison


def _check_command(
    master: DictConfig, settings: list[list[str]], keys: list[str], rules: Rules
) -> None:
    if is_search(master.hydra.sweeper):
        raise ValueError("compare chooses its own jobs: leave hydra/sweeper out, or use train -m")
    if "seed" in keys:
        raise ValueError(
            "compare chooses the seeds: leave seed out, or give only the first, as in seed=100. "
            "--max-seeds limits how many it uses"
        )
    if not keys:
        raise ValueError("compare needs a key with several values, as in buffer.capacity=1e3,1e4")
    if len(settings) * rules.max_seeds > MAX_JOBS:
        raise ValueError(
            f"{len(settings):,} settings with --max-seeds {rules.max_seeds} could take "
            f"{len(settings) * rules.max_seeds:,} jobs, and the limit is {MAX_JOBS:,}"
        )


def _checked(job: Job, metric: str | None) -> Config:
    if isinstance(job.config, ValueError):
        raise ValueError(f"with {job.name}, {job.config}")
    if not job.config.eval.episodes and not metric:
        raise ValueError(
            "compare needs each run's score: set eval.episodes to at least 1, "
            "or add --metric train/episode_return"
        )
    return job.config


def _values(job: Job) -> dict[str, str]:
    """Hydra would write a capacity of 2e3 as 2000.0."""
    config = flatten(job.config.model_dump()) if isinstance(job.config, Config) else {}
    return {k: str(config[k]) if type(config.get(k)) is int else v for k, v in job.varied.items()}


def _packing(master: DictConfig, typed: list[str], configs: list[Config], jobs: int) -> list[str]:
    """The override that packs about that many jobs, and leaves none of the workers idle."""
    if "pack" in by_key(typed) or configs[0].pack > 1:
        return []
    launcher = master.hydra.launcher
    name, cores = launcher._target_.rpartition(".")[2], os.cpu_count() or 1
    size = jobs if name == "BasicLauncher" else min(jobs // cores, _PACK_ON_A_CLUSTER)
    if name == "JoblibLauncher":
        size = jobs // (launcher.n_jobs if launcher.n_jobs > 0 else cores)
    transitions = max(min(config.buffer.capacity, config.steps) for config in configs)
    # Never 1, which rounds differently: a run's weights are the same in a pack of any other size.
    return [f"pack={max(min(size, _LARGEST_PACK, _TRANSITIONS_IN_A_PACK // transitions), 2)}"]


def _tell_wandb(config: Config, comparison: Comparison) -> None:
    """As one more run in the group of the comparison's jobs."""
    folder = comparison.folder
    names = {"group": config.wandb.group or folder.name, "name": "verdict"}
    named = config.model_copy(update={"wandb": config.wandb.model_copy(update=names)})
    sink = WandbSink(named, folder, uuid.uuid4().hex[:12])
    result = comparison.to_dict()
    # As text, since a column of W&B's holds one type.
    rows = [
        {k: str(v) for k, v in row.pop("values").items()} | row for row in result.pop("settings")
    ]
    sink.log_result(
        {f"compare/{key}": value for key, value in result.items()}, "compare/table", rows
    )
    sink.close("finished")
