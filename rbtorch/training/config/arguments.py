"""Fitting a config's values to the classes that it names, by their signatures."""

import inspect
import re
from collections.abc import Callable
from importlib import import_module
from typing import Any

import gymnasium as gym
import torch
from gymnasium.envs.registration import load_env_creator

from rbtorch._settings import flatten, unquoted
from rbtorch.training.config.hydra_app import locate
from rbtorch.training.config.keys import Config
from rbtorch.training.config.spelling import (
    comma_message,
    has_commas,
    unknown_key_message,
)


def fit_arguments(config: Config) -> Config:
    """Unquote what a class takes as a number, refuse what it does not take, and pick the device."""
    tree = config.model_dump()
    tree = _fit_tree(tree, "", list(flatten(tree)))
    env = tree["env"]
    if any(isinstance(value, str) for value in env["kwargs"].values()):
        parameters = {**_parameters_of(gym.make)[0], **_parameters_of(_env_class(env["id"]))[0]}
        env["kwargs"] = _fit_values(env["kwargs"], "env.kwargs.", parameters)
    for section, key in ((tree, "device"), (tree["buffer"], "storage_device")):
        if section[key] == "auto":
            section[key] = "cuda" if torch.cuda.is_available() else "cpu"
    # Copied, not checked anew, since a config may hold an environment from Python.
    sections = ("env", "buffer", "eval")
    parts = {name: getattr(config, name).model_copy(update=tree[name]) for name in sections}
    return config.model_copy(update=parts | {k: tree[k] for k in ("agent", "sampler", "device")})


def _fit_tree(tree: Any, prefix: str, known: list[str]) -> Any:
    if isinstance(tree, list):
        return [_fit_tree(each, f"{prefix}{number}.", known) for number, each in enumerate(tree)]
    if not isinstance(tree, dict) or prefix == "env.kwargs.":
        return tree
    tree = {name: _fit_tree(value, f"{prefix}{name}.", known) for name, value in tree.items()}
    if "_target_" not in tree:
        return tree
    parameters, takes_others = _parameters_of(locate(tree["_target_"]))
    for name in map(str, tree):
        if not (name in parameters or takes_others or name.startswith("_")):
            choices = dict.fromkeys([*known, *(prefix + each for each in parameters)])
            raise ValueError(unknown_key_message(prefix + name, list(choices)))
    return _fit_values(tree, prefix, parameters)


def _fit_values(
    values: dict[str, Any], prefix: str, parameters: dict[str, inspect.Parameter]
) -> dict[str, Any]:
    return {
        name: _fit(value, prefix + name, parameters[name]) if name in parameters else value
        for name, value in values.items()
    }


def _fit(value: Any, key: str, parameter: inspect.Parameter) -> Any:
    # As words, because an annotation may be text that names what cannot be imported.
    types = set(re.findall(r"\w+", f"{parameter.annotation} {type(parameter.default).__name__}"))
    if "str" in types or not types & {"int", "float", "bool", "SupportsFloat"}:
        return value
    if has_commas(value):
        if types & {"Sequence", "list", "tuple"}:
            raise ValueError(f"{key} is a list, which needs brackets: write [{value}]")
        raise ValueError(f"{key} {comma_message(value)}")
    return value if isinstance(value, dict) else unquoted(value)


def _parameters_of(target: Callable[..., Any] | None) -> tuple[dict[str, inspect.Parameter], bool]:
    """Its named parameters, with those that `**kwargs` may reach, and whether it takes others."""
    calls: list[Any] = [target]
    if isinstance(target, type):
        calls = [vars(base)["__init__"] for base in target.__mro__ if "__init__" in vars(base)]
    found: dict[str, inspect.Parameter] = {}
    takes_others = False
    for call in calls:
        try:
            parameters = inspect.signature(call).parameters
        except (TypeError, ValueError):
            break
        found = {**parameters, **found}
        if all(each.kind != each.VAR_KEYWORD for each in parameters.values()):
            return found, takes_others
        # Ours hand all of their **kwargs on to the base class. Another's may keep some.
        takes_others |= not str(getattr(call, "__module__", "")).startswith("rbtorch.")
    return found, True


def _env_class(env_id: str) -> Any:
    """What makes the environment, or None: whatever is wrong is reported when it is made."""
    module, _, name = env_id.rpartition(":")
    try:
        import_module(module or "rbtorch.envs")
        creator = gym.spec(name).entry_point
        return load_env_creator(creator) if isinstance(creator, str) else creator
    except (ImportError, gym.error.Error):
        return None
