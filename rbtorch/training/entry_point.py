"""`train(cfg)`: decide where a run lives and whether there is anything left to do."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from rbtorch.training.config.compose import load_config
from rbtorch.training.config.keys import Config, is_whole_config, parse_config
from rbtorch.training.config.overrides import Overrides, names_run_folder
from rbtorch.training.messages import RunLog
from rbtorch.training.request import Request
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)


def train(cfg: DictConfig | Overrides, *, folder: str | Path | None = None) -> dict[str, Any]:
    """Train as `cfg` says, and return the run's summary with its "folder".

    `cfg` is a whole config, or overrides as `load_config` takes them. The run lives in `folder`,
    or `cfg.resume`, or Hydra's output folder, or a new one under outputs/. If that folder holds
    the same run already, it continues from its checkpoint. With both `cfg.resume` and `folder`,
    a copy of the run continues in `folder`.
    """
    given: Any = cfg
    config = parse_config(given if is_whole_config(given) else load_config(given))
    run_folder = RunFolder(folder or _default_folder(config))
    errors: list[Exception] = []
    train_together([Request(config, run_folder, errors.append)])
    if errors:
        raise errors.pop()
    return {**run_folder.read_summary(), "folder": str(run_folder.path)}


def train_together(requests: Sequence[Request]) -> None:
    """Train the runs that have steps left, as one pack."""
    waiting = []
    for request in requests:
        with RunLog(request.name).listening():
            try:
                if config := _prepare(request.config, request.folder):
                    waiting.append(replace(request, config=config))
            except Exception as error:
                request.on_error(error)
    if waiting:
        from rbtorch.training.packs.members import (
            run_pack,  # Loads torch, so only once there is work.
        )

        run_pack(waiting)


def _prepare(config: Config, run_folder: RunFolder) -> Config | None:
    """Get the folder ready, and import the run's code. None if the run has finished."""
    run_folder.check_can_hold(config)
    if config.resume:
        source = RunFolder(config.resume)
        source.read_config()
        source.check_can_hold(config)
        if not run_folder.config.exists():
            log.info(f"Continuing a copy of {source.path}, which stays as it is.")
            run_folder.copy_from(source)
    if run_folder.has_finished(config):
        log.info(
            f"This run has finished already, at step {run_folder.read_summary()['steps']:,}: "
            "raise steps to go on, or use rbtorch evaluate to score it again."
        )
        return None
    from rbtorch.training.config.allowed_targets import make_importable  # Loads torch.

    return make_importable(config, run_folder.path)


def _default_folder(config: Config) -> str:
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra and (folder := hydra.runtime.get("output_dir")):
        # Hydra makes a folder for every job, but only one that was asked for forks a run.
        asked = names_run_folder(hydra.overrides.hydra)
        return folder if asked or not config.resume else config.resume
    return config.resume or datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f")
