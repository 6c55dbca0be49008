"""`train(cfg)`: decide where a run lives and whether there is anything left to do."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from rbtorch.training.config.compose import load_config
from rbtorch.training.config.keys import Config, is_whole_config, parse_config
from rbtorch.training.config.overrides import (
    Overrides,
    as_overrides,
    names_run_folder,
    resume_target,
)
from rbtorch.training.messages import RunLog
from rbtorch.training.request import Callback, Request
from rbtorch.training.run_folder import RunFolder

if TYPE_CHECKING:
    import gymnasium as gym

log = logging.getLogger(__name__)


def train(
    cfg: DictConfig | Overrides,
    *,
    folder: str | Path | None = None,
    env: "gym.Env | Callable[[], gym.Env] | None" = None,
    callback: Callback | None = None,
) -> dict[str, Any]:
    """Train as `cfg` says, and return the run's summary with its "folder".

    `cfg` is a whole config, or overrides as `load_config` takes them. The run lives in `folder`,
    or `cfg.resume`, or Hydra's output folder, or a new one under outputs/. If that folder holds
    the same run already, it continues from its checkpoint. With both `cfg.resume` and `folder`,
    a copy of the run continues in `folder`.

    `env` is an environment, or a function that makes one, in place of `env.id` and `env.kwargs`.
    `callback` gets each line of metrics as a dict. If it returns False, the run stops there with
    a checkpoint, and its status is "interrupted".
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a line of metrics, not {callback!r}")
    config = _parsed(cfg) if env is None else _with_own_environment(cfg, env)
    run_folder = RunFolder(folder or _default_folder(config))
    errors: list[Exception] = []
    train_together([Request(config, run_folder, errors.append, callback=callback)])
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


def _parsed(cfg: Any) -> Config:
    return parse_config(cfg if is_whole_config(cfg) else load_config(cfg))


def _with_own_environment(cfg: Any, env: Any) -> Config:
    from rbtorch.training.environments.own import OwnEnvironment  # Loads Gymnasium.

    own = OwnEnvironment(env)
    if not is_whole_config(cfg) and not resume_target(overrides := as_overrides(cfg)):
        # `env=gym` would ask for an id.
        cfg = {**cfg, "env.id": "own"} if isinstance(cfg, Mapping) else [*overrides, "env.id=own"]
    config = _parsed(cfg)
    if config.env.kwargs:
        log.warning(f"env.kwargs do not reach your own environment: {config.env.kwargs}")
    if config.resume and (saved := RunFolder(config.resume).read_config().env).is_own:
        return config.with_environment(saved.id, own)
    return config.with_environment(own.id, own)


def _prepare(config: Config, run_folder: RunFolder) -> Config | None:
    """Get the folder ready, and import the run's code. None if the run has finished."""
    factory = config.env.own_factory() if config.env.is_own else None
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

    config = make_importable(config, run_folder.path)
    return config if factory is None else config.with_environment(config.env.id, factory)


def _default_folder(config: Config) -> str:
    hydra: Any = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra and (folder := hydra.runtime.get("output_dir")):
        # Hydra makes a folder for every job, but only one that was asked for forks a run.
        asked = names_run_folder(hydra.overrides.hydra)
        return folder if asked or not config.resume else config.resume
    return config.resume or datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f")
