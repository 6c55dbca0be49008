"""`train(cfg)`: decide where a run lives and whether there is anything left to do."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from rbtorch.training.config.compose import compose_run, explaining_errors, load_config, task_config
from rbtorch.training.config.hydra_app import App, current_job
from rbtorch.training.config.keys import Config, as_literal, is_whole_config, parse_config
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
    env: "gym.Env | gym.vector.VectorEnv | Callable[[], Any] | None" = None,
    callback: Callback | None = None,
) -> dict[str, Any]:
    """Train one run.

    Args:
        cfg: A whole config, or overrides as `load_config` takes them.
        folder: Where the run lives. The default is `cfg.resume`, or Hydra's output folder, or a
            new one under outputs/. If it holds the same run already, that run continues from its
            checkpoint. With both `cfg.resume` and `folder`, a copy of the run continues here.
        env: An environment or a vector environment, or a function that makes one, in place of
            `env.id` and `env.kwargs`.
        callback: Gets each line of metrics as a dict. If it returns False, the run stops there
            with a checkpoint, and its status is "interrupted".

    Returns:
        What the run's summary.json holds, and its path under "folder".
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a line of metrics, not {callback!r}")
    errors: list[Exception] = []
    with ExitStack() as afterwards:
        if env is None:
            config = _parsed(cfg)
        else:
            from rbtorch.training.environments.own import OwnEnvironment  # Loads Gymnasium.

            own = OwnEnvironment(env)
            afterwards.callback(own.close_unused)
            config = _with_own_environment(cfg, own)
        run_folder = RunFolder(folder or _default_folder(config))
        train_together([Request(config, run_folder, errors.append, callback=callback)])
    if errors:
        raise errors.pop()
    return {**run_folder.read_summary(), "folder": str(run_folder.path)}


def train_as_job(app: App, overrides: Sequence[str]) -> dict[str, Any]:
    """`train`, for the command line: as a job of Hydra's, with its folder and callbacks."""
    whole = compose_run(app, overrides)
    if whole.get("resume") and not names_run_folder(whole.hydra.overrides.hydra):
        whole.hydra.run.dir = as_literal(str(RunFolder(whole.resume).path))
    outcome: Any = None

    def task(cfg: DictConfig) -> dict[str, Any]:
        nonlocal outcome
        folder = Path(current_job().runtime.output_dir)
        try:
            return (outcome := train(task_config(cfg, app.import_paths), folder=folder))
        except Exception as error:
            outcome = error
            with suppress(OSError):
                folder.rmdir()  # Hydra made it. It is still empty if the config was refused.
            raise

    with explaining_errors(app, overrides):
        app.run(whole, task)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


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


def _with_own_environment(cfg: Any, own: Any) -> Config:
    from rbtorch.training.config.build import with_own_environment  # Loads torch.

    if not is_whole_config(cfg) and not resume_target(overrides := as_overrides(cfg)):
        # `env=gym` would ask for an id.
        cfg = {**cfg, "env.id": "own"} if isinstance(cfg, Mapping) else [*overrides, "env.id=own"]
    config = _parsed(cfg)
    if config.env.kwargs:
        log.warning(f"env.kwargs do not reach your own environment: {config.env.kwargs}")
    saved = RunFolder(config.resume).read_config().env if config.resume else None
    given = with_own_environment(config, own, saved.id if saved and saved.is_own else own.id)
    if config.env.num_envs not in (1, given.env.num_envs):
        raise ValueError(
            f"env.num_envs is {config.env.num_envs}, but the vector environment has "
            f"{given.env.num_envs}"
        )
    return given


def _prepare(config: Config, run_folder: RunFolder) -> Config | None:
    """Get the folder ready, and import the run's code. None if the run has finished."""
    if config.env.is_own:
        config.env.own_factory()  # Refuses a run whose environment was not given again.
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
    if (hydra := current_job()) and (folder := hydra.runtime.get("output_dir")):
        # Hydra makes a folder for every job, but only one that was asked for forks a run.
        asked = names_run_folder(hydra.overrides.hydra)
        return folder if asked or not config.resume else config.resume
    return config.resume or datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f")
