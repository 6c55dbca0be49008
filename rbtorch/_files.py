"""Writing files whole, and naming what is wrong with those that are read. It loads no torch."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import yaml

StrPath = str | os.PathLike[str]

#: How deep a config's lists and dicts may nest. OmegaConf recurses several times for each level.
MAX_DEPTH = 32
_MAX_VALUES_FROM_ALIASES = 100_000


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, and a file name is needed")
    target.parent.mkdir(parents=True, exist_ok=True)
    for left_by_a_kill in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        left_by_a_kill.unlink(missing_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with naming_the_file(path), partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def naming_the_file(path: StrPath) -> Iterator[None]:
    """A failed write, as on a full disk, comes from the system with no file name: give it one."""
    try:
        yield
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = os.fspath(path)
        raise


def write_text(path: StrPath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))  # A folder's name can hold any bytes.


def check_yaml_limits(text: str, loader: Any = yaml.SafeLoader) -> None:
    """Refuse YAML that would exhaust the stack or the memory, before anything is built from it."""
    anchors: dict[str | None, tuple[int, int]] = {}
    # For each list or dict that is open: its anchor, and the values and levels in it so far.
    stack: list[tuple[str | None, int, int]] = [(None, 0, 0)]
    from_aliases = 0
    for event in yaml.parse(text, loader):
        values, levels = 0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            stack.append((event.anchor, 1, 0))
            anchors[event.anchor] = (1, MAX_DEPTH)  # An alias inside its own anchor never ends.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values, below = stack.pop()
            anchors[anchor] = values, levels = values, below + 1
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = values, levels = 1, 0
        elif isinstance(event, yaml.AliasEvent):
            values, levels = anchors.get(event.anchor, (1, 0))
            from_aliases += values
        anchor, values_before, levels_before = stack[-1]
        stack[-1] = (anchor, values_before + values, max(levels_before, levels))
        if len(stack) - 1 + levels > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if from_aliases > _MAX_VALUES_FROM_ALIASES:
            raise ValueError(f"its aliases repeat more than {_MAX_VALUES_FROM_ALIASES:,} values")


def check_version(source: StrPath, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"{source} has format version {version}, newer than this rbtorch reads "
            f"({newest}): upgrade rbtorch"
        )


@contextmanager
def damage_named(path: StrPath) -> Iterator[None]:
    """Report a header that makes no sense as a fault of its file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"no entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from error
