"""`--like RUN`: new runs that start from another run's settings, in place of the defaults."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore

from rbtorch.training.config.compose import App
from rbtorch.training.config.keys import as_literal
from rbtorch.training.config.overrides import resume_target
from rbtorch.training.run_folder import RunFolder

_NAME = "rbtorch_like_run"


def start_from(app: App, run: str, overrides: Sequence[str]) -> None:
    """Make the run's settings the app's primary config. Only `sampler=` can replace a group."""
    keys = {override.key_or_group for override in app.parse(overrides)}
    if resume_target(overrides):
        raise ValueError("--like starts new runs, and resume= continues one: use one of them")
    for group in keys & {"agent", "agent/network", "env", "experiment"}:
        raise ValueError(f"--like keeps the run's {group}: change single keys, or leave --like out")
    saved = RunFolder(run).read_config()
    tree: dict[str, Any] = saved.model_dump() | {"import_paths": []}
    tree["wandb"] |= {"group": None, "name": None}
    ours = yaml.safe_load(files("rbtorch.conf").joinpath("config.yaml").read_text("utf-8"))
    defaults = [each for each in ours["defaults"] if "override hydra/" in str(each)]
    if "sampler" in keys:
        del tree["sampler"]
        defaults.insert(0, {"sampler": "uniform"})
    node = as_literal(tree) | {"defaults": ["_self_", *defaults], "hydra": ours["hydra"]}
    ConfigStore.instance().store(_NAME, node)
    app.config_name = _NAME
    app.import_paths += as_literal(saved.import_paths)
