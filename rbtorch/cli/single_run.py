"""What `rbtorch train` does with its overrides: one run, new or resumed, or just its config."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from rbtorch._run_files import RunFiles
from rbtorch.training.config.compose import App, add_import_paths
from rbtorch.training.config.keys import as_literal
from rbtorch.training.config.overrides import names_run_folder, resume_target
from rbtorch.training.entry_point import train


def wants_sweep(app: App, overrides: Sequence[str]) -> bool:
    """Whether a config asks for a sweep itself, with `hydra.mode: MULTIRUN`."""
    if resume_target(overrides):
        return False
    return app.hydra.get_mode(app.config_name, list(overrides)) == RunMode.MULTIRUN


def launch_run(app: App, overrides: Sequence[str]) -> dict[str, Any]:
    """Run or resume one job in this process, and return its summary."""
    whole = app.compose_run(overrides)
    whole.hydra.mode = RunMode.RUN
    if whole.get("resume") and not names_run_folder(whole.hydra.overrides.hydra):
        whole.hydra.run.dir = as_literal(str(RunFiles(whole.resume).path))

    failures: list[Exception] = []

    def task(cfg: DictConfig) -> dict[str, Any]:
        folder = Path(HydraConfig.get().runtime.output_dir)
        add_import_paths(cfg, app.import_paths)
        try:
            return train(cfg, folder=folder)
        except Exception as error:
            failures.append(error)
            # Hydra has made the folder already. It is still empty if the config was refused.
            with suppress(OSError):
                folder.rmdir()
            raise

    # As Hydra.run does, which cannot be given a saved config and prints a line before an error.
    with app.explaining_errors(overrides):
        configure_log(whole.hydra.hydra_logging, whole.hydra.verbose)
        callbacks = Callbacks(whole)
        callbacks.on_run_start(config=whole, config_name=app.config_name)
        context = HydraContext(config_loader=app.hydra.config_loader, callbacks=callbacks)
        result = run_job(task, whole, "hydra.run.dir", None, context)
        callbacks.on_run_end(config=whole, config_name=app.config_name, job_return=result)
    if failures:
        raise failures[0]
    return result.return_value


def config_as_yaml(app: App, overrides: Sequence[str], part: str) -> str:
    """The "job" config, the "hydra" config, or "all" of it."""
    cfg = app.compose_run(overrides)
    keys = [str(key) for key in cfg if part == "all" or (key == "hydra") == (part == "hydra")]
    return OmegaConf.to_yaml(OmegaConf.masked_copy(cfg, keys))
