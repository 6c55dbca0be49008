"""What particular Hydra launchers need around a sweep."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omegaconf import DictConfig


@contextmanager
def launcher_context(master: DictConfig, folder: Path) -> Iterator[list[str]]:
    yield []
