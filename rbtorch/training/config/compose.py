"""Composing configs with Hydra, for a new run or for one that is resumed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, OverrideType
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf, open_dict

from rbtorch.training.config.keys import as_literal, flatten, parse_config, takes_no_text
from rbtorch.training.config.overrides import (
    Overrides,
    as_overrides,
    resume_target,
    unreadable_message,
    without_resume,
)
from rbtorch.training.config.spelling import unknown_key_message, unquoted, without_commas
from rbtorch.training.config.user_files import add_config_dir
from rbtorch.training.run_folder import RunFolder

#: The plugins that have an extra, by their group.
_EXTRAS = {"hydra/launcher": ("joblib", "ray", "submitit"), "hydra/sweeper": ("optuna",)}


def load_config(overrides: Overrides = (), *, config_dir: str | Path | None = None) -> DictConfig:
    """The config that `rbtorch train --config-dir CONFIG_DIR OVERRIDES` would run, checked.

    `overrides` is a list such as ["agent=dqn", "seed=1"], the same as one string, or a dict.
    """
    with open_app(config_dir) as app:
        cfg = app.task_config(app.compose_run(as_overrides(overrides)))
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


class App:
    """Hydra, set up with our configs and the user's."""

    def __init__(self, hydra: Hydra, config_name: str, import_paths: list[str]) -> None:
        self.hydra = hydra
        self.config_name = config_name
        self.import_paths = import_paths

    def compose(self, overrides: Sequence[str], *, sweep: bool = False) -> DictConfig:
        """The whole config, Hydra's own section included."""
        mode = RunMode.MULTIRUN if sweep else RunMode.RUN
        with self.explaining_errors(overrides):
            return self.hydra.compose_config(self.config_name, list(overrides), mode)

    def compose_run(self, overrides: Sequence[str]) -> DictConfig:
        """The whole config of one run, new or resumed."""
        if folder := resume_target(overrides):
            return self._resumed(RunFolder(folder), without_resume(overrides))
        cfg = self.compose(overrides)
        self._unquote_numbers(cfg)
        return cfg

    def task_config(self, cfg: DictConfig) -> DictConfig:
        """A composed config as a job gets it."""
        task = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        add_import_paths(task, self.import_paths)
        return task

    def _unquote_numbers(self, cfg: DictConfig) -> None:
        """For whoever reads or prints the config. Training does not depend on it."""
        tree: Any = OmegaConf.to_container(self.task_config(cfg))
        flat = flatten(tree)
        for key, value in flat.items():
            if isinstance(value, str | list) and unquoted(value) != value:
                owner = flat.get(f"{key.rpartition('.')[0]}._target_", "")
                if takes_no_text(key) or str(owner).startswith("rbtorch."):
                    OmegaConf.update(cfg, key, unquoted(value))

    def _resumed(self, folder: RunFolder, overrides: list[str]) -> DictConfig:
        """The saved config of a run, with the overrides on top."""
        saved = folder.read_config()
        ours = [each for each in self.parse(overrides) if not each.is_hydra_override()]
        groups = {each.key_or_group: each for each in ours if self._selects_group(each)}
        if groups.keys() - {"sampler"}:
            # The original command with resume= appended. Training checks that it still matches.
            cfg = self.compose(overrides)
            add_import_paths(cfg, as_literal(saved.import_paths))
        else:
            lines = {override.input_line for override in ours}
            tree = as_literal(saved.model_dump())
            if sampler := groups.get("sampler"):
                ours.remove(sampler)
                lines.remove(sampler.input_line)
            cfg = self.compose([each for each in overrides if each not in lines])
            if sampler:
                tree["sampler"] = OmegaConf.to_container(cfg.sampler)
            cfg = OmegaConf.masked_copy(cfg, ["hydra"])
            OmegaConf.set_struct(cfg, False)
            cfg.merge_with(tree)
            known = list(flatten(tree))
            for override in ours:
                key = override.key_or_group
                if override.is_sweep_override():
                    advice = _one_value_advice(override.input_line or "", cfg)
                    raise ValueError(advice or f"resume= continues one run, so {key} has one value")
                is_new = OmegaConf.select(cfg, key, default=MISSING) == MISSING
                if is_new and override.type == OverrideType.CHANGE:
                    raise ValueError(unknown_key_message(key, known))
                OmegaConf.update(cfg, key, override.value())
        cfg.resume = as_literal(str(folder.path))
        return cfg

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        with self.explaining_errors(overrides):
            return OverridesParser.create(self.hydra.config_loader).parse_overrides(list(overrides))

    @contextmanager
    def explaining_errors(self, overrides: Sequence[str]) -> Iterator[None]:
        """Turn Hydra's errors, which run to many lines, into a ValueError of one."""
        try:
            yield
        except OverrideParseException as error:
            raise ValueError(self._unreadable_message(error.override)) from error
        except RecursionError:
            raise ValueError("the config files include each other without end") from None
        except MissingConfigException as error:
            raise ValueError(_missing_config_message(error)) from error
        except HydraException as error:
            text = str(error)
            if unknown := re.match(r"Could not override '([^']*)'\.\s+To append", text):
                raise ValueError(self._unknown_key_message(unknown[1], overrides)) from error
            if sweep := re.match(r"Ambiguous value for argument '(.*)'", text):
                advice = _one_value_advice(sweep[1], self._defaults(overrides))
                message = f"{sweep[1]} gives several values: add -m to sweep"
                raise ValueError(advice or message) from error
            cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
            raise ValueError(" ".join(text.split()) + cause) from error

    def _selects_group(self, override: Override) -> bool:
        options = self.hydra.config_loader.get_group_options(override.key_or_group)
        return bool(options) and not isinstance(override.value(), dict)

    def _defaults(self, overrides: Sequence[str]) -> DictConfig:
        """The config of the groups that the overrides choose, with no other change."""
        groups = [
            each.input_line
            for each in self.parse(overrides)
            if each.input_line and self._selects_group(each) and not each.is_sweep_override()
        ]
        with self.explaining_errors(groups):
            return self.hydra.compose_config(self.config_name, groups, RunMode.RUN)

    def _unknown_key_message(self, key: str, overrides: Sequence[str]) -> str:
        known = flatten(OmegaConf.to_container(self._defaults(overrides)))  # type: ignore[arg-type]
        message = unknown_key_message(key, [*known, "agent", "env", "sampler", "experiment"])
        is_open = key.startswith(("agent.", "sampler.", "env.kwargs.", "hydra."))
        if is_open and ("did you mean" not in message or key.startswith("env.kwargs.")):
            message += f"; if the class takes such an argument, write +{key}=..."
        return message

    def _unreadable_message(self, override: str) -> str:
        for group in ("experiment", "agent", "env", "sampler"):
            if override in self.hydra.config_loader.get_group_options(group):
                return f"cannot read the override {override!r}: write {group}={override}"
        return unreadable_message(override)


def _one_value_advice(override: str, cfg: DictConfig) -> str | None:
    """How to write what Hydra took as several values, if it was probably meant as one."""
    key, _, text = override.partition("=")
    default = OmegaConf.select(cfg, key.lstrip("+"), throw_on_resolution_failure=False)
    if (OmegaConf.is_list(default) and not text.startswith("[")) or text.startswith("("):
        return f"{key} is a list, which needs square brackets: write {key}=[{text.strip('()')}]"
    # 0,1 is two seeds, but 0,99 is a number where the default has a fraction.
    number = without_commas(text)
    if number and ("." not in number or isinstance(default, float)):
        return f"{override} gives several values: write {key}={number} for one, or add -m to sweep"
    return None


@contextmanager
def open_app(config_dir: str | Path | None = None, config_name: str = "config") -> Iterator[App]:
    """Start Hydra. If the caller is a Hydra app itself, its own instance is back afterwards."""
    import_paths = [Path.cwd()]
    search_path = create_config_search_path("pkg://rbtorch.conf")
    if config_dir is not None:
        config_dir = Path(config_dir).expanduser().resolve()
        add_config_dir(search_path, config_dir)
        import_paths.insert(0, config_dir)
    callers_hydra = GlobalHydra.instance().hydra
    if callers_hydra is None:
        version.setbase("1.3")
    GlobalHydra.instance().clear()
    try:
        hydra = Hydra.create_main_hydra2("rbtorch", search_path)
        yield App(hydra, config_name, as_literal([str(path) for path in import_paths]))
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def add_import_paths(cfg: DictConfig, paths: Sequence[str]) -> None:
    with open_dict(cfg):
        cfg.import_paths = [*paths, *cfg.get("import_paths", [])]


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
