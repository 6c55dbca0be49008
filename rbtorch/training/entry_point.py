"""`train(cfg)`: decide where a run lives and whether there is anything left to do."""

import logging
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from rbtorch.training.config.keys import parse_config
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)


def train(
    cfg: DictConfig | Mapping[str, Any], *, folder: str | Path | None = None
) -> dict[str, Any]:
    """Train as `cfg` says, and return the run's summary with its "folder".

    The run lives in `cfg.resume`, or `folder`, or Hydra's output folder, or a new one under
    outputs/. If that folder holds the same run already, it continues from its checkpoint.
    """
    config = parse_config(cfg)
    run_folder = RunFolder(config.resume or folder or _new_folder())
    if config.resume:
        run_folder.read_config()
    run_folder.check_can_hold(config)
    if run_folder.has_finished(config):
        log.info(
            f"This run has finished already, at step {run_folder.read_summary()['steps']:,}: "
            "raise steps to go on, or use rbtorch evaluate to score it again."
        )
    else:
        from rbtorch.training.lifecycle import run  # Loads torch, so only once there is work.

        run(config, run_folder)
    return {**run_folder.read_summary(), "folder": str(run_folder.path)}


def _new_folder() -> str:
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra and (folder := hydra.runtime.get("output_dir")):
        return folder
    return datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f")
