"""Composing the configs of a sweep's jobs."""

import copy
import re

from hydra._internal.config_loader_impl import get_overrides_dirname
from omegaconf import DictConfig

from rbtorch.training.config.compose import App


def compose_job(app: App, master: DictConfig, number: int, overrides: list[str]) -> DictConfig:
    with app.explaining_errors(overrides):
        return _numbered(app.hydra.config_loader.load_sweep_config(master, overrides), number)


def compose_jobs(app: App, master: DictConfig, grid: list[list[str]]) -> list[DictConfig]:
    """Hydra takes a fifth of a second a job, so jobs that differ only in their seed share one."""
    cfgs: list[DictConfig] = []
    by_other_overrides: dict[tuple[str, ...], DictConfig] = {}
    for number, overrides in enumerate(grid):
        seeds = [each for each in overrides if re.match(r"[+~]*(seed|hydra)\b", each)]
        seed = re.fullmatch(r"seed=(0|[1-9][0-9]*)", " ".join(seeds))
        others = tuple(each for each in overrides if not (seed and each in seeds))
        if seed and others in by_other_overrides:
            cfg = _numbered(copy.deepcopy(by_other_overrides[others]), number)
            cfg.seed, cfg.hydra.overrides.task = int(seed[1]), overrides
            naming = cfg.hydra.job.config.override_dirname
            cfg.hydra.job.override_dirname = get_overrides_dirname(app.parse(overrides), **naming)
        else:
            cfg = by_other_overrides[others] = compose_job(app, master, number, overrides)
        cfgs.append(cfg)
    return cfgs


def _numbered(cfg: DictConfig, number: int) -> DictConfig:
    # A launcher's own id differs each time, so a folder named by it would never be found again.
    cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
    return cfg
