"""Writing files whole, and naming what is wrong with those that are read. It loads no torch."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from safetensors import SafetensorError

StrPath = str | os.PathLike[str]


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
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode(errors="replace"))  # A folder's name can hold any bytes.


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
    except (LookupError, TypeError, ValueError, AttributeError, SafetensorError) as error:
        cause = f"no entry {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {cause}") from error
