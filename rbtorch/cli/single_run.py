"""What `rbtorch train` does with its overrides: one run, new or resumed, or just its config."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from rbtorch.training.config.compose import App, add_import_paths, resume_target
from rbtorch.training.entry_point import train


def wants_sweep(app: App, overrides: Sequence[str]) -> bool:
    """Whether a config asks for a sweep itself, with `hydra.mode: MULTIRUN`."""
    if resume_target(overrides):
        return False
    return app.hydra.get_mode(app.config_name, list(overrides)) == RunMode.MULTIRUN


def launch_run(app: App, overrides: Sequence[str]) -> dict[str, Any]:
    """Run or resume one job in this process, and return its summary."""
    if resume_target(overrides):
        return train(app.task_config(app.resumed(overrides)))

    def task(cfg: DictConfig) -> dict[str, Any] | Exception:
        folder = Path(HydraConfig.get().runtime.output_dir)
        add_import_paths(cfg, app.import_paths)
        try:
            return train(cfg, folder=folder)
        except Exception as error:
            # Hydra has made the folder already. It is still empty if the config was refused.
            with suppress(OSError):
                folder.rmdir()
            return error  # Hydra would print a line of its own before raising it.

    with app.explaining_errors(overrides):
        result = app.hydra.run(app.config_name, task, list(overrides)).return_value
    if isinstance(result, Exception):
        raise result
    return result


def config_as_yaml(app: App, overrides: Sequence[str], part: str) -> str:
    """The "job" config, the "hydra" config, or "all" of it."""
    cfg = app.resumed(overrides) if resume_target(overrides) else app.compose(overrides)
    keys = [str(key) for key in cfg if part == "all" or (key == "hydra") == (part == "hydra")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, keys))
