"""Reading the YAML files in --config-dir, as people and their editors write them."""

import logging
import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

log = logging.getLogger(__name__)

_PRIMARY = "config.yaml"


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
        # A file of this name usually belongs to another program, and would hide all our defaults.
        return self._normalize_file_name(config_path) != _PRIMARY and super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        file = Path(self.path, self._normalize_file_name(config_path))
        text = _decode(file)
        try:
            is_mapping = isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode | None)
            config = OmegaConf.create(text) if is_mapping else None
        except yaml.YAMLError as error:
            reason = " ".join(str(error).replace('in "<unicode string>",', "at").split())
            raise ValueError(f"{file} is not valid YAML: {reason}") from None
        if config is None:
            raise ValueError(f"{file} must hold lines of the form key: value")
        stated = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
        # An experiment sets top-level keys, so no other package would make sense for one.
        usual = "_global_" if config_path.startswith("experiment/") else None
        return ConfigResult(
            config=config,
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header={"package": stated[1] if stated else usual},
        )


def _decode(file: Path) -> str:
    data = file.read_bytes()
    # Windows PowerShell's `>` writes UTF-16.
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{file} is not UTF-8 at line {line}: save it as UTF-8") from None
