"""Planning a sweep: its jobs, and the folder that holds them."""

import hashlib
import json
import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rbtorch.training.config.compose import explaining_errors, task_config
from rbtorch.training.config.hydra_app import App, Override, as_current_job, combinations
from rbtorch.training.config.keys import Config, as_literal, experiment_settings, parse_config
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

MAX_JOBS = 10_000


@dataclass
class Job:
    number: int
    #: Its folder's name, inside the sweep's.
    subdir: str
    folder: RunFolder
    overrides: list[str]
    #: The swept keys and this job's values, as they were typed.
    varied: dict[str, str]
    #: Its checked config, or why that is invalid.
    config: Config | ValueError

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.varied.items()) or "job"

    @property
    def entry(self) -> dict[str, Any]:
        """As the sweep's manifest lists it."""
        return {
            "folder": self.subdir,
            "name": self.name,
            "varied": self.varied,
            "overrides": self.overrides,
        }


def plan_sweep(app: App, master: DictConfig) -> tuple[Path, list[Job]]:
    """The sweep's folder, and the jobs that Hydra's sweeper would make, in its order."""
    grid = _grid(app, master)
    shared = set(grid[0]).intersection(*grid)
    swept = [[each.partition("=") for each in job if each not in shared] for job in grid]
    varied = [{key.lstrip("+"): value for key, _, value in each} for each in swept]
    if len(grid) > 100:
        log.info(f"Checking the configs of {len(grid):,} jobs.")
    cfgs = compose_jobs(app, master, grid)
    subdirs = [str(cfg.hydra.sweep.subdir) for cfg in cfgs]
    if len(set(subdirs)) < len(subdirs):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder")

    if not (folder := named_folder(master)):
        configs = [
            _checked(app, cfg, Path(subdir)) for cfg, subdir in zip(cfgs, subdirs, strict=True)
        ]
        folder = Path("multirun", _name(configs, varied)).resolve()
    return folder, [make_job(app, folder, *each) for each in zip(cfgs, grid, varied, strict=True)]


def compose_jobs(
    app: App, master: DictConfig, grid: list[list[str]], first: int = 0
) -> list[DictConfig]:
    """Hydra takes a fifth of a second a job, so jobs that differ only in their seed share one."""
    cfgs: list[DictConfig] = []
    by_other_overrides: dict[tuple[str, ...], DictConfig] = {}
    for number, overrides in enumerate(grid, first):
        seeds = [each for each in overrides if re.match(r"[+~]*(seed|hydra)\b", each)]
        seed = re.fullmatch(r"seed=(0|[1-9][0-9]*)", " ".join(seeds))
        others = tuple(each for each in overrides if not (seed and each in seeds))
        if seed and others in by_other_overrides:
            cfg = app.with_seed(by_other_overrides[others], int(seed[1]), overrides)
        else:
            with explaining_errors(app, overrides):
                cfg = by_other_overrides[others] = app.compose_job(master, overrides)
        # A launcher's own id differs each time, so a folder named by it would never be found again.
        cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
        cfgs.append(cfg)
    return cfgs


def named_folder(master: DictConfig) -> Path | None:
    folder = str(master.hydra.sweep.dir)
    return None if folder == "auto" else Path(folder).expanduser().resolve()


def make_job(
    app: App, sweep: Path, cfg: DictConfig, overrides: list[str], varied: dict[str, str]
) -> Job:
    subdir = str(cfg.hydra.sweep.subdir)
    config = _checked(app, cfg, sweep / subdir)
    return Job(cfg.hydra.job.num, subdir, RunFolder(sweep / subdir), overrides, varied, config)


def sweep_overrides(app: App, master: DictConfig) -> list[Override]:
    """Those in the sweeper's `params` and on the command line, the last for each key."""
    params = master.hydra.sweeper.get("params") or {}
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
    with explaining_errors(app, typed):
        parsed = app.parse([*(f"{key}={value}" for key, value in params.items()), *typed])
    for override in parsed:
        key, _, values = (override.input_line or "").partition("=")
        if override.is_sweep_override() and re.search(r"(^|,)(0|[1-9]\d*),0\d\d+(,|$)", values):
            raise ValueError(
                f"{key}={values} has a comma inside a number, but commas part the values of a "
                "sweep: write 10000 for 10,000, and 0.001 for 0,001"
            )
    return list({override.get_key_element(): override for override in parsed}.values())


def _grid(app: App, master: DictConfig) -> list[list[str]]:
    overrides = sweep_overrides(app, master)
    count = math.prod(map(_count_values, overrides))
    if not count:
        raise ValueError("the sweep has no jobs: one of its keys is given no values")
    if count > MAX_JOBS:
        raise ValueError(f"the sweep has {count:,} jobs, and the limit is {MAX_JOBS:,}")
    return combinations(overrides)


def _count_values(override: Override) -> int:
    if not override.is_sweep_override():
        return 1
    if not override.is_discrete_sweep():
        raise ValueError(
            f"{override.input_line} is for a search: add hydra/sweeper=optuna, or list the values"
        )
    values: Any = override.value()
    if override.is_range_sweep():
        length = (values.stop - values.start) / values.step if values.step else math.inf
        if not math.isfinite(length):
            raise ValueError(f"{override.input_line} never ends")
        return max(math.ceil(length), 0)
    return len(list(override.sweep_string_iterator()))


def _checked(app: App, cfg: DictConfig, folder: Path) -> Config | ValueError:
    """The config as the job will see it, with `${hydra:...}` resolved for that folder."""
    cfg.hydra.runtime.output_dir = as_literal(str(folder))
    try:
        with as_current_job(cfg):
            return parse_config(task_config(cfg, app.import_paths))
    except ValueError as error:
        return error


def _name(configs: list[Config | ValueError], varied: list[dict[str, str]]) -> str:
    """A name that the same jobs always get, under any launcher."""
    settings = [
        [experiment_settings(config), config.steps, values]
        for config, values in zip(configs, varied, strict=True)
        if isinstance(config, Config)
    ]
    return folder_name(list(varied[0]), settings)


def folder_name(keys: list[str], settings: Any) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()
    return "-".join([*(key.replace("/", ".") for key in keys[:4]), digest[:8]])
