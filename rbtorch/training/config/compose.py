"""Composing configs with Hydra, for a new run or for one that is resumed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from rbtorch.training.config.keys import as_literal, flatten, parse_config, unknown_key_message
from rbtorch.training.config.user_files import add_config_dir
from rbtorch.training.run_folder import RunFolder

_LAUNCHER_EXTRAS = ("joblib", "ray", "submitit")


def load_config(
    overrides: Sequence[str] = (), *, config_dir: str | Path | None = None
) -> DictConfig:
    """The config that `rbtorch train --config-dir CONFIG_DIR OVERRIDES` would run, checked."""
    with open_app(config_dir) as app:
        cfg = app.resumed(overrides) if resume_target(overrides) else app.compose(overrides)
        cfg = app.task_config(cfg)
    parse_config(cfg)
    return cfg


def resume_target(overrides: Sequence[str]) -> str | None:
    """The folder that `resume=` names, taken as typed: a path need not fit Hydra's grammar."""
    values = [each.removeprefix("resume=") for each in overrides if each.startswith("resume=")]
    if not values or values[-1] == "null":
        return None
    if not (folder := values[-1].strip("'\"")):
        raise ValueError("resume= needs the folder of a run")
    return folder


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

    def task_config(self, cfg: DictConfig) -> DictConfig:
        """A composed config as a job gets it."""
        task = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key != "hydra"])
        add_import_paths(task, self.import_paths)
        return task

    def resumed(self, overrides: Sequence[str]) -> DictConfig:
        """The saved config of the run that `resume=` names, with the other overrides on top."""
        folder = RunFolder(resume_target(overrides) or "")
        saved = folder.read_config()
        others = [each for each in overrides if not each.startswith("resume=")]
        parsed = self.parse(others)
        if any(self._selects_group(override) for override in parsed):
            # The original command with resume= appended. Training checks that it still matches.
            cfg = self.compose(others)
            add_import_paths(cfg, as_literal(saved.import_paths))
        else:
            cfg = OmegaConf.create(as_literal(saved.model_dump()))
            for override in parsed:
                if override.is_sweep_override():
                    raise ValueError(f"resume= continues one run, so {override.input_line} cannot")
                OmegaConf.update(cfg, override.key_or_group, override.value())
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
            raise ValueError(
                f"cannot read the override {error.override!r}: write key=value, and put quotes "
                "around a value that has spaces, commas or brackets"
            ) from error
        except MissingConfigException as error:
            raise ValueError(_missing_config_message(error)) from error
        except HydraException as error:
            text = str(error)
            if unknown := re.match(r"Could not override '([^']*)'\.\s+To append", text):
                raise ValueError(self._unknown_key_message(unknown[1], overrides)) from error
            if sweep := re.match(r"Ambiguous value for argument '(.*)'", text):
                raise ValueError(f"{sweep[1]} gives several values: add -m to sweep") from error
            cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
            raise ValueError(" ".join(text.split()) + cause) from error

    def _selects_group(self, override: Override) -> bool:
        return bool(self.hydra.config_loader.get_group_options(override.key_or_group))

    def _unknown_key_message(self, key: str, overrides: Sequence[str]) -> str:
        groups = [
            each.input_line
            for each in self.parse(overrides)
            if each.input_line and self._selects_group(each) and not each.is_sweep_override()
        ]
        cfg = self.hydra.compose_config(self.config_name, groups, RunMode.RUN)
        known = flatten(OmegaConf.to_container(cfg))  # type: ignore[arg-type]
        message = unknown_key_message(key, list(known))
        if key.startswith(("agent.", "sampler.", "env.kwargs.", "hydra.")):
            message += f"; if the class takes such an argument, write +{key}=..."
        return message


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
    for extra in _LAUNCHER_EXTRAS:
        if group == "hydra/launcher" and name.startswith(extra):
            return f'the {name} launcher is an extra: install it with pip install ".[{extra}]"'
    if not group:
        return str(error).splitlines()[0]
    options = re.findall(r"^\t(\S+)$", str(error).partition("Config search path")[0], re.MULTILINE)
    hint = "for a Gymnasium id write env=gym env.id=ID; " if group == "env" else ""
    return (
        f"unknown {group} {name!r} (the choices are {', '.join(options)}): "
        f"{hint}your own goes in DIR/{group}/NAME.yaml, with --config-dir DIR"
    )
