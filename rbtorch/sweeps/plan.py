"""Planning a sweep: its jobs, and the folder that holds them."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from rbtorch.training.config.compose import App
from rbtorch.training.config.keys import Config, as_literal, experiment_settings, parse_config
from rbtorch.training.run_folder import RunFolder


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


def plan_sweep(app: App, master: DictConfig) -> tuple[Path, list[Job]]:
    """The sweep's folder, and the jobs that Hydra's sweeper would make, in its order."""
    grid = _grid(app, master)
    shared = set(grid[0]).intersection(*grid)
    swept = [[each.partition("=") for each in job if each not in shared] for job in grid]
    varied = [{key.lstrip("+"): value for key, _, value in each} for each in swept]
    cfgs = []
    for number, overrides in enumerate(grid):
        with app.explaining_errors(overrides):
            cfgs.append(app.hydra.config_loader.load_sweep_config(master, overrides))
        cfgs[-1].hydra.job.num = number
    subdirs = [str(cfg.hydra.sweep.subdir) for cfg in cfgs]
    if len(set(subdirs)) < len(subdirs):
        raise ValueError("hydra.sweep.subdir gives several jobs the same folder")

    if master.hydra.sweep.dir == "auto":
        configs = [
            _checked(app, cfg, Path(subdir)) for cfg, subdir in zip(cfgs, subdirs, strict=True)
        ]
        folder = Path("multirun", _name(configs, varied)).resolve()
    else:
        folder = Path(str(master.hydra.sweep.dir)).expanduser().resolve()
    jobs = []
    for number, (cfg, subdir) in enumerate(zip(cfgs, subdirs, strict=True)):
        path = folder / subdir
        config = _checked(app, cfg, path)
        jobs.append(Job(number, subdir, RunFolder(path), grid[number], varied[number], config))
    return folder, jobs


def _grid(app: App, master: DictConfig) -> list[list[str]]:
    if not master.hydra.sweeper._target_.endswith(".BasicSweeper"):
        raise ValueError("only Hydra's basic sweeper is supported: list the values to sweep")
    presets = [f"{key}={value}" for key, value in (master.hydra.sweeper.params or {}).items()]
    typed: Any = OmegaConf.to_container(master.hydra.overrides.task)
    [grid] = BasicSweeper.split_arguments(app.parse([*presets, *typed]), max_batch_size=None)
    if not grid:
        raise ValueError("the sweep has no jobs: one of its keys is given no values")
    return grid


def _checked(app: App, cfg: DictConfig, folder: Path) -> Config | ValueError:
    """The config as the job will see it, with `${hydra:...}` resolved for that folder."""
    cfg.hydra.runtime.output_dir = as_literal(str(folder))
    hydra_config: Any = HydraConfig.instance()
    callers = hydra_config.cfg
    hydra_config.cfg = cfg
    try:
        return parse_config(app.task_config(cfg))
    except ValueError as error:
        return error
    finally:
        hydra_config.cfg = callers


def _name(configs: list[Config | ValueError], varied: list[dict[str, str]]) -> str:
    """A name that the same jobs always get, under any launcher."""
    settings = [
        [experiment_settings(config), config.steps, values]
        for config, values in zip(configs, varied, strict=True)
        if isinstance(config, Config)
    ]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()
    keys = [key.replace("/", ".") for key in varied[0]][:4]
    return "-".join([*keys, digest[:8]])
