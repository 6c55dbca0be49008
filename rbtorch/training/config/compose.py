"""From overrides to a run's config: over the defaults, or over the settings of a saved run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict

from rbtorch._settings import flatten, unquoted
from rbtorch.training.config.hydra_app import App, open_app
from rbtorch.training.config.keys import as_literal, parse_config, takes_no_text
from rbtorch.training.config.overrides import (
    Overrides,
    as_overrides,
    resume_target,
    unreadable_message,
    without_resume,
)
from rbtorch.training.config.spelling import unknown_key_message, without_commas
from rbtorch.training.run_folder import RunFolder

#: The plugins that have an extra, by their group.
_EXTRAS = {"hydra/launcher": ("joblib", "ray", "submitit"), "hydra/sweeper": ("optuna",)}


def load_config(overrides: Overrides = (), *, config_dir: str | Path | None = None) -> DictConfig:
    """Compose and check the config that `rbtorch train` would run.

    Args:
        overrides: A list such as `["agent=dqn", "seed=1"]`, the same as one string, or a dict
            such as `{"agent": "dqn", "agent.lr": 1e-3}`.
        config_dir: A folder with your own YAML files and modules, as `--config-dir`.

    Returns:
        The whole config, which you can change before you pass it to `train`.
    """
    with open_app(config_dir) as app:
        cfg = task_config(compose_run(app, as_overrides(overrides)), app.import_paths)
    if isinstance(overrides, Mapping):
        _replace_classes(cfg, overrides)
    parse_config(cfg)
    return cfg


def _replace_classes(cfg: DictConfig, tree: Mapping[str, Any], prefix: str = "") -> None:
    """A dict with a `_target_` is all of a class's arguments: Hydra would keep the default's."""
    for name, value in tree.items():
        if isinstance(value, Mapping) and "_target_" in value:
            OmegaConf.update(cfg, prefix + name, as_literal(value), merge=False, force_add=True)
        elif isinstance(value, Mapping):
            _replace_classes(cfg, value, f"{prefix}{name}.")


def compose_run(app: App, overrides: Sequence[str]) -> DictConfig:
    """The whole config of one run, new or resumed."""
    with explaining_errors(app, overrides):
        if not (run := resume_target(overrides)):
            return _with_numbers_unquoted(app.compose(overrides))
        folder, overrides = RunFolder(run), without_resume(overrides)
        saved = folder.read_config().model_dump()
        app.import_paths += as_literal(saved["import_paths"])
        # With other groups it is the run's first command again, which training checks.
        if (groups := _groups(app, overrides)) <= {"sampler"}:
            _start_from(app, saved, groups)
            # A key that the first command added with + is there now.
            overrides = [re.sub(r"^\+(?=[\w.]+=)", "++", each) for each in overrides]
        cfg = app.compose(overrides)
    cfg.resume = as_literal(str(folder.path))
    return cfg


def start_like(app: App, run: str, overrides: Sequence[str]) -> None:
    """For `--like RUN`: from now on, compose over that run's settings."""
    if resume_target(overrides):
        raise ValueError("--like starts new runs, and resume= continues one: use one of them")
    with explaining_errors(app, overrides):
        groups = _groups(app, overrides)
    for group in groups - {"sampler"}:
        raise ValueError(f"--like keeps the run's {group}: change single keys, or leave --like out")
    folder = RunFolder(run)
    config = folder.read_config()
    if config.env.is_own and not any(each.lstrip("+").startswith("env.id=") for each in overrides):
        raise ValueError(
            f"the environment of {folder.path} was given from Python, so a command cannot make "
            "it: register it with Gymnasium, and add env.id=MODULE:NAME-v0"
        )
    saved = config.model_dump()
    saved["wandb"] |= {"group": None, "name": None}
    if config.init_from and folder.initial.exists():
        # The weights that it began with, whatever has become of the run that they came from.
        saved["init_from"] = str(folder.initial)
    app.import_paths += as_literal(config.import_paths)
    _start_from(app, saved, groups)


def task_config(cfg: DictConfig, import_paths: Sequence[str]) -> DictConfig:
    """A composed config as training takes it: without Hydra's section, with the app's paths."""
    task = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
    with open_dict(task):
        task.import_paths = [*import_paths, *task.get("import_paths", [])]
    return task


def _groups(app: App, overrides: Sequence[str]) -> set[str]:
    ours = (each for each in app.parse(overrides) if not each.is_hydra_override())
    return {each.key_or_group for each in ours if app.selects_group(each)}


def _start_from(app: App, saved: dict[str, Any], groups: set[str]) -> None:
    ours = yaml.safe_load(files("rbtorch.conf").joinpath("config.yaml").read_text("utf-8"))
    defaults = [each for each in ours["defaults"] if "override hydra/" in str(each)]
    if "sampler" in groups:
        del saved["sampler"]
        defaults.insert(0, {"sampler": "uniform"})
    frame = {"import_paths": [], "defaults": ["_self_", *defaults], "hydra": ours["hydra"]}
    app.use_as_primary(as_literal(saved) | frame)


def _with_numbers_unquoted(cfg: DictConfig) -> DictConfig:
    """For whoever reads or prints the config. Training does not depend on it."""
    flat = flatten(OmegaConf.to_container(cfg))
    for key, value in flat.items():
        owner = str(flat.get(f"{key.rpartition('.')[0]}._target_"))
        if repr(unquoted(value)) != repr(value) and (takes_no_text(key) or owner[:8] == "rbtorch."):
            OmegaConf.update(cfg, key, unquoted(value))
    return cfg


@contextmanager
def explaining_errors(app: App, overrides: Sequence[str]) -> Iterator[None]:
    """Turn Hydra's errors, which run to many lines, into a ValueError of one."""
    try:
        yield
    except OverrideParseException as error:
        groups = ("experiment", "agent", "env", "sampler")
        group = next((each for each in groups if error.override in app.options(each)), None)
        raise ValueError(unreadable_message(error.override, group)) from error
    except RecursionError:
        raise ValueError("the config files include each other without end") from None
    except MissingConfigException as error:
        raise ValueError(_missing_config_message(error)) from error
    except HydraException as error:
        if unknown := re.match(r"Could not override '([^']*)'\.\s+To append", str(error)):
            message = _unknown_key_message(unknown[1], _defaults(app, overrides))
        elif sweep := re.match(r"Ambiguous value for argument '(.*)'", str(error)):
            otherwise = "resume= takes one" if resume_target(overrides) else "add -m to sweep"
            message = _several_values_message(sweep[1], _defaults(app, overrides), otherwise)
        else:
            cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
            message = " ".join(str(error).split()) + cause
        raise ValueError(message) from error


def _defaults(app: App, overrides: Sequence[str]) -> DictConfig:
    """The config of the groups that the overrides choose, with no other change."""
    single = (each for each in app.parse(without_resume(overrides)) if not each.is_sweep_override())
    groups = [str(each.input_line) for each in single if app.selects_group(each)]
    with explaining_errors(app, []):
        return app.compose(groups)


def _unknown_key_message(key: str, defaults: DictConfig) -> str:
    known = flatten(OmegaConf.to_container(defaults))
    message = unknown_key_message(key, [*known, "agent", "env", "sampler", "experiment"])
    is_open = key.startswith(("agent.", "sampler.", "env.kwargs.", "hydra."))
    if is_open and ("did you mean" not in message or key.startswith("env.kwargs.")):
        message += f"; if the class takes such an argument, write +{key}=..."
    return message


def _several_values_message(override: str, defaults: DictConfig, otherwise: str) -> str:
    """With how to write what Hydra took as several values, if it was probably meant as one."""
    key, _, text = override.partition("=")
    default = OmegaConf.select(defaults, key.lstrip("+"), throw_on_resolution_failure=False)
    if (OmegaConf.is_list(default) and not text.startswith("[")) or text.startswith("("):
        return f"{key} is a list, which needs square brackets: write {key}=[{text.strip('()')}]"
    # 0,1 is two seeds, but 0,99 is a number where the default has a fraction.
    number = without_commas(text)
    if number and ("." not in number or isinstance(default, float)):
        otherwise = f"write {key}={number} for one, or {otherwise}"
    return f"{override} gives several values: {otherwise}"


def _missing_config_message(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    for extra in _EXTRAS.get(group, ()):
        if name.startswith(extra):
            kind = group.removeprefix("hydra/")
            return f'the {name} {kind} is an extra: install it with pip install ".[{extra}]"'
    if not group:
        return str(error).splitlines()[0]
    options = re.findall(r"^\t(\S+)$", str(error).partition("Config search path")[0], re.MULTILINE)
    hint = "for a Gymnasium id write env=gym env.id=ID; " if group == "env" else ""
    return (
        f"unknown {group} {name!r} (the choices are {', '.join(options)}): "
        f"{hint}your own goes in DIR/{group}/NAME.yaml, with --config-dir DIR"
    )
