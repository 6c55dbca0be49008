"""Making a Gymnasium environment from its id, with errors that say what to do."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import gymnasium as gym


def make(env_id: str, **kwargs: Any) -> gym.Env:
    # These two families register on demand, and users should not have to know.
    if env_id.startswith("rbtorch/"):
        import_module("rbtorch.envs")
    if env_id.startswith("MinAtar/"):
        if find_spec("minatar") is None:
            raise _missing_extra(env_id, "minatar")
        if not any(spec.namespace == "MinAtar" for spec in gym.registry.values()):
            import_module("minatar.gym").register_envs()
    try:
        return gym.make(env_id, **kwargs)
    except gym.error.DependencyNotInstalled as error:
        if "mujoco" in str(error).lower():
            raise _missing_extra(env_id, "mujoco") from error
        raise ImportError(f"{env_id} needs a package that is missing: {error}") from error


def _missing_extra(env_id: str, extra: str) -> ImportError:
    return ImportError(
        f'{env_id} needs the {extra} extra: install it with pip install ".[{extra}]"'
    )
