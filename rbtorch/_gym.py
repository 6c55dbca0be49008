"""Making a Gymnasium environment from its id, with errors that say what to do."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module, invalidate_caches
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import (
    EnvSpec,
    find_highest_version,
    load_env_creator,
    parse_env_id,
)

#: The extra that brings each package that Gymnasium may ask for.
_EXTRAS = {"mujoco": "mujoco", "box2d": "box2d", "opencv": "atari"}
_SCALARS = (float, int, np.generic)


def make(env_id: str, **kwargs: Any) -> gym.Env:
    with naming_extras(env_id):
        _register(env_id)
        creator = _creator(env_id) if kwargs else None
        return call_with_tuples(lambda **each: gym.make(env_id, **each), kwargs, creator)


def spec(env_id: str) -> EnvSpec:
    _register(env_id)
    try:
        return gym.spec(env_id.rpartition(":")[2])
    except gym.error.Error as error:
        raise ValueError(f"unknown environment id {env_id!r}: {error}") from error


def _register(env_id: str) -> None:
    """Some families register on demand, and users should not have to know."""
    if ":" in env_id:
        module = env_id.partition(":")[0]
        top, here = module.partition(".")[0], Path.cwd()
        if str(here) not in sys.path and ((here / top).is_dir() or (here / f"{top}.py").is_file()):
            # At the end, so that a stray random.py cannot replace the standard library's.
            sys.path.append(str(here))
            invalidate_caches()
        with suppress(ModuleNotFoundError):  # Gymnasium reports it.
            import_module(module)
    elif env_id.startswith("rbtorch/"):
        import_module("rbtorch.envs")
    elif env_id.startswith("MinAtar/"):
        if find_spec("minatar") is None:
            raise missing_extra(env_id, "minatar")
        if not any(spec.namespace == "MinAtar" for spec in gym.registry.values()):
            import_module("minatar.gym").register_envs()
    elif env_id not in gym.registry:
        # Atari's older ids, such as Pong-v4, have no mark of their family.
        if find_spec("ale_py") is not None:
            import_module("ale_py")
        elif env_id.startswith("ALE/") or "NoFrameskip-" in env_id:
            raise missing_extra(env_id, "atari")


def _creator(env_id: str) -> Any:
    name = env_id.rpartition(":")[2]
    namespace, bare_name, version = parse_env_id(name)
    if version is None and name not in gym.registry:
        name += f"-v{find_highest_version(namespace, bare_name)}"
    entry_point = gym.registry[name].entry_point if name in gym.registry else None
    return load_env_creator(entry_point) if isinstance(entry_point, str) else entry_point


def call_with_tuples(call: Callable[..., Any], kwargs: dict[str, Any], described_by: Any) -> Any:
    """`call(**kwargs)`, with tuples where they are needed: a config can give only lists.

    A list becomes a tuple if the signature of `described_by` asks for one, or if lists are refused.
    """
    hints: dict[str, str] = {}
    with suppress(TypeError, ValueError):  # It has no signature.
        for name, parameter in inspect.signature(described_by).parameters.items():
            hints[name] = f"{parameter.annotation} {type(parameter.default)}".lower()
    kwargs = {
        name: _as_tuple(value) if _asks_for_tuple(hints.get(name, "")) else value
        for name, value in kwargs.items()
    }
    try:
        return call(**kwargs)
    except (TypeError, ValueError, AssertionError, gym.error.Error):
        lists = [name for name, value in kwargs.items() if isinstance(value, list)]
        for names in [[name] for name in lists] + [lists] * (len(lists) > 1):
            with suppress(Exception):
                return call(**kwargs | {name: _as_tuple(kwargs[name]) for name in names})
        raise


def _asks_for_tuple(hint: str) -> bool:
    return "tuple" in hint and not re.search(r"\blist\b", hint)


def _as_tuple(value: Any) -> Any:
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value


def scalar(value: Any, what: str) -> Any:
    """A reward or flag as one number, if it came in an array, list or tensor of one."""
    if isinstance(value, _SCALARS):
        return value
    array = np.asarray(value.tolist() if hasattr(value, "detach") else value)
    if array.size != 1:
        raise ValueError(f"{what} of shape {array.shape}, but it must be one number")
    return array.flat[0]


def layers(env: Any) -> list[Any]:
    """The simulator, then each wrapper around it."""
    return (
        [*layers(env.env), env]
        if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
        else [env]
    )


@contextmanager
def naming_extras(what: str) -> Iterator[None]:
    """Turn Gymnasium's complaint of a missing package into the extra to install."""
    try:
        yield
    except gym.error.DependencyNotInstalled as error:
        for package, extra in _EXTRAS.items():
            if package in str(error).lower():
                raise missing_extra(what, extra) from error
        raise ImportError(f"{what} needs a package that is missing: {error}") from error


def missing_extra(what: str, extra: str) -> ImportError:
    return ImportError(f'{what} needs the {extra} extra: install it with pip install ".[{extra}]"')
