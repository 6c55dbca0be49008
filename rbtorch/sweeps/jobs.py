"""A job of a sweep: its overrides, its checked config and its folder."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from rbtorch._settings import by_key, label
from rbtorch.training.config.compose import explaining_errors, task_config
from rbtorch.training.config.hydra_app import App, as_current_job
from rbtorch.training.config.keys import Config, as_literal, parse_config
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

    @property
    def entry(self) -> dict[str, Any]:
        """As the sweep's manifest lists it."""
        return {
            "folder": self.subdir,
            "name": self.name,
            "varied": self.varied,
            "overrides": self.overrides,
        }


class JobMaker:
    """Makes the jobs of one command."""

    def __init__(self, app: App, master: DictConfig) -> None:
        self.app, self.master = app, master
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def make(
        self, sweep: Path, number: int, overrides: list[str], keys: Sequence[str], subdir: str = ""
    ) -> Job:
        """`keys` are those that tell the sweep's jobs apart. `subdir` is Hydra's, if empty."""
        cfg = self.compose(overrides, number)
        subdir = subdir or str(cfg.hydra.sweep.subdir)
        # The config as the job will see it, with `${hydra:...}` resolved for its folder.
        cfg.hydra.runtime.output_dir = as_literal(str(sweep / subdir))
        config: Config | ValueError
        try:
            with as_current_job(cfg):
                config = parse_config(task_config(cfg, self.app.import_paths))
        except ValueError as error:
            config = error
        tree = config.model_dump() if isinstance(config, Config) else {}
        varied = {key: label(key, by_key(overrides), tree) for key in keys}
        return Job(number, subdir, RunFolder(sweep / subdir), overrides, varied, config)

    def compose(self, overrides: list[str], number: int) -> DictConfig:
        """Hydra takes a fifth of a second, so jobs that differ only in seed or pack share one.

        It is good until the next call.
        """
        plain = [re.fullmatch(r"(seed|pack)=(0|[1-9][0-9]*)", each) for each in overrides]
        numbers = {match[1]: int(match[2]) for match in plain if match}
        others = [each for each, match in zip(overrides, plain, strict=True) if not match]
        if any(re.match(r"[+~]*(seed|hydra)\b", each) for each in others):
            numbers, others = {}, overrides
        if (key := (*others, *sorted(numbers))) not in self._composed:
            with explaining_errors(self.app, overrides):
                self._composed[key] = self.app.compose_job(self.master, overrides)
        elif numbers:
            self.app.recompose(self._composed[key], numbers, overrides)
        cfg = self._composed[key]
        # A launcher's own id differs each time, so a folder named by it would never be found again.
        cfg.hydra.job.num, cfg.hydra.job.id = number, str(number)
        return cfg
