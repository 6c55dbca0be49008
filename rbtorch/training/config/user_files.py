"""Reading the YAML files in --config-dir, as people and their editors write them."""

import logging
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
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


def checked_folder(config_dir: str | Path) -> Path:
    folder = Path(config_dir).expanduser().resolve()
    if not folder.is_dir():
        raise ValueError(f"the config folder {folder} does not exist")
    if (folder / _PRIMARY).exists():
        log.warning(f"{folder / _PRIMARY} is not read: put settings in experiment/NAME.yaml")
    return folder


def find(folder: str, name: str) -> Path | None:
    stem = re.sub(r"(?i)\.ya?ml$", "", name)
    files = [Path(folder, stem + end) for end in (".yaml", ".yml", ".YAML", ".YML")]
    # A file of this name usually belongs to another program, and would hide all our defaults.
    return None if f"{stem}.yaml" == _PRIMARY else next(filter(Path.is_file, files), None)


def read(folder: str, name: str) -> tuple[DictConfig, str | None]:
    """The config in a file that `find` has found, and the package that it goes into."""
    file: Any = find(folder, name)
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
    is_experiment = name.startswith("experiment/")
    if not tree and (is_experiment or "/" not in name):
        raise ValueError(f"{file} is empty: it sets no key")
    stated = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    # An experiment sets top-level keys, so no other package would make sense for one.
    package = stated[1] if stated else "_global_" if is_experiment else None
    for section in SECTIONS if package == "_global_" else ():
        if section in (tree or {}) and tree[section] is None:  # Its keys are commented out.
            del config[section]
    return config, package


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
