"""Reading the YAML files in --config-dir, as people and their editors write them."""

import logging
import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf._utils import get_yaml_loader
from omegaconf.errors import OmegaConfBaseException

from rbtorch._files import check_yaml_limits
from rbtorch.training.config.keys import SECTIONS

log = logging.getLogger(__name__)

_PRIMARY = "config.yaml"
_SPACE = r"[^\S\r\n]"
#: Where YAML needs a plain space or none: in an indent, around its signs, and at the end of a line.
_LAYOUT = re.compile(
    rf"^(?:(?!\t){_SPACE})+|(?<=[-:,\[{{]){_SPACE}+|(?<=\S){_SPACE}+(?=[#:,\]}}\r]|$)", re.MULTILINE
)


def add_config_dir(search_path: ConfigSearchPath, folder: Path) -> None:
    """Search `folder` before our configs, so that a preset we add later never hides the user's."""
    if not folder.is_dir():
        raise ValueError(f"the config folder {folder} does not exist")
    if (folder / _PRIMARY).exists():
        log.warning(f"{folder / _PRIMARY} is not read: put settings in experiment/NAME.yaml")
    SourcesRegistry.instance().register(_UserConfigSource)
    search_path.prepend("command-line", f"user://{folder}", anchor=SearchPathQuery(provider="main"))


class _UserConfigSource(FileConfigSource):
    """Hydra's own source reads only UTF-8, and misses a `# @package` line that is not first."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def is_config(self, config_path: str) -> bool:
        file = self._file(config_path)
        # A file of this name usually belongs to another program, and would hide all our defaults.
        return file.with_suffix(".yaml") != Path(self.path, _PRIMARY) and file.is_file()

    def _file(self, config_path: str) -> Path:
        stem = re.sub(r"(?i)\.ya?ml$", "", config_path)
        files = [Path(self.path, stem + end) for end in (".yaml", ".yml", ".YAML", ".YML")]
        return next(filter(Path.is_file, files), files[0])

    def load_config(self, config_path: str) -> ConfigResult:
        file = self._file(config_path)
        text = _with_plain_layout(_decode(file))
        try:
            check_yaml_limits(text)
            tree = yaml.load(text, _loader())
            config = OmegaConf.create(tree or {}) if isinstance(tree, dict | None) else None
        except yaml.YAMLError as error:
            reason = " ".join(str(error).replace('in "<unicode string>",', "at").split())
            raise ValueError(f"{file} is not valid YAML: {reason}") from None
        except (ValueError, OmegaConfBaseException) as error:
            raise ValueError(f"{file} cannot be read: {str(error).splitlines()[0]}") from None
        if config is None:
            raise ValueError(f"{file} must hold lines of the form key: value")
        is_experiment = config_path.startswith("experiment/")
        if not tree and (is_experiment or "/" not in config_path):
            raise ValueError(f"{file} is empty: it sets no key")
        stated = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
        # An experiment sets top-level keys, so no other package would make sense for one.
        usual = "_global_" if is_experiment else None
        package = stated[1] if stated else usual
        for section in SECTIONS if package == "_global_" else ():
            if section in (tree or {}) and tree[section] is None:  # Its keys are commented out.
                del config[section]
        return ConfigResult(
            config=config,
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header={"package": package},
        )


def _loader() -> Any:
    """OmegaConf's safe loader, but 010 is ten and not octal, and 12:30 is text and not 750."""

    def integer(loader: yaml.SafeLoader, node: yaml.ScalarNode) -> int | str:
        if ":" in node.value:
            return node.value
        is_decimal = re.fullmatch(r"[+-]?\d+", node.value)
        return int(node.value) if is_decimal else loader.construct_yaml_int(node)

    loader = get_yaml_loader()
    loader.add_constructor("tag:yaml.org,2002:int", integer)
    return loader


def _with_plain_layout(text: str) -> str:
    """Text copied from a page holds no-break and invisible spaces, which YAML takes as letters."""
    text = re.sub("[\u200b\u2060\ufeff]", "", text)
    return _LAYOUT.sub(lambda spaces: " " * len(spaces[0]), text)


def _decode(file: Path) -> str:
    data = file.read_bytes()
    # Windows PowerShell's `>` writes UTF-16.
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{file} is not UTF-8 at line {line}: save it as UTF-8") from None
