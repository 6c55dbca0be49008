"""The files of one run."""

import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from rbtorch._files import atomic_write, naming_the_file, write_text
from rbtorch._run_files import FORMAT_VERSION, MANIFEST, RunFiles
from rbtorch._settings import CHANGEABLE_ON_RESUME, unquoted
from rbtorch.training.config.keys import (
    Config,
    experiment_settings,
    parse_config,
)

log = logging.getLogger(__name__)


class RunFolder(RunFiles):
    """The files of a run as training needs them: checked, written and locked."""

    def read_config(self) -> Config:
        if (self.path / MANIFEST).exists():
            raise ValueError(
                f"{self.path} is a sweep: name one of its jobs' folders, "
                "or run the sweep's command again to continue all of them"
            )
        if not self.config.is_file():
            raise ValueError(f"{self.path} is not a run folder: it has no {self.config.name}")
        self.read_summary()  # Refuses a newer format before its config can look merely wrong.
        tree = self.read_config_tree()
        try:
            config = parse_config(tree)
        except ValueError as error:
            raise ValueError(f"{self.config} is not a run's config: {error}") from None
        folders = [(self.path / each).resolve() for each in config.import_paths]
        # Code that came with a run is imported only if the user points at it.
        paths = [str(each) for each in folders if not each.is_relative_to(self.path)]
        return config.model_copy(update={"import_paths": paths})

    def write_config(self, config: Config) -> None:
        # Relative, so that a project can move with its runs, and a shared run names no home folder.
        paths = [_relative(each, self.path) for each in config.import_paths]
        tree = config.model_dump() | {"resume": None, "import_paths": paths}
        write_text(self.config, yaml.safe_dump(tree, sort_keys=False, allow_unicode=True))

    def weights_file(self, *, best: bool) -> Path:
        if best and not self.best.exists():
            raise ValueError(
                f"{self.path} has no best weights: it was never evaluated, or did not keep them"
            )
        if not best and not self.weights.exists():
            raise ValueError(f"{self.path} has no weights: it stopped before its first checkpoint")
        return self.best if best else self.weights

    def has_finished(self, config: Config) -> bool:
        summary = self.read_summary()
        return summary.get("status") == "finished" and summary["steps"] >= config.steps

    def mark_failed(self, error: str) -> None:
        """Record a failure that the run itself could not."""
        summary = {"steps": 0, "replay": {}, **self.read_summary()}
        write_json(self.summary, summary | {"status": "failed", "error": error})

    def check_can_hold(self, config: Config) -> None:
        """Refuse a config that would overwrite another run, or cut this one short."""
        if not self.config.exists():
            results = (self.metrics, self.weights, self.checkpoint, self.diagnostics, self.report)
            for path in (*results, self.best, self.path / MANIFEST):
                if path.exists():
                    raise ValueError(
                        f"{self.path} holds {path.name} but is not a run: use another folder"
                    )
            return
        saved, new = experiment_settings(self.read_config()), experiment_settings(config)
        saved, new = unquoted(saved), unquoted(new)
        # Only in the run that `resume=` names: elsewhere a difference shows another run.
        if config.resume and RunFiles(config.resume).path == self.path:
            has_offline = "offline.data" in saved and "offline.data" in new
            free = tuple(key for key in CHANGEABLE_ON_RESUME if has_offline or "offline" not in key)
            saved, new = (
                {k: v for k, v in each.items() if not k.startswith(free)} for each in (saved, new)
            )
        changes = [
            f"{key} is {saved.get(key)!r} there, not {new.get(key)!r}"
            for key in {**saved, **new}
            if repr(saved.get(key)) != repr(new.get(key)) and saved.get(key) != new.get(key)
        ]
        if changes:
            raise ValueError(
                f"{self.path} holds a run with other settings ({'; '.join(changes[:3])}): "
                "leave them as they were, or use another folder"
            )

    def copy_from(self, source: "RunFolder") -> None:
        """Become a run of its own that stands where `source` does, which is only read."""
        self.path.mkdir(parents=True, exist_ok=True)
        with self.claimed(), tempfile.TemporaryDirectory(dir=self.path, prefix=".") as name:
            copy = RunFolder(name)
            summary = source.read_summary()
            before = _listing(source.checkpoint)
            results = [source.metrics, source.diagnostics, source.log]
            for path in (*results, *source.path.glob("*.safetensors")):
                if path.exists():
                    shutil.copyfile(path, copy.path / path.name)
            copy.checkpoint.mkdir()
            for path in before:
                with suppress(FileNotFoundError):
                    shutil.copyfile(path, copy.checkpoint / path.name)
            if _listing(source.checkpoint) != before:
                raise ValueError(f"{source.path} wrote a checkpoint as it was copied: try again")
            if summary:
                write_json(copy.summary, summary | {"wandb_id": None})
            for path in list(copy.path.iterdir()):
                path.replace(self.path / path.name)
            self.write_config(source.read_config())

    def drop_metrics_after(self, step: int) -> None:
        """Forget what was logged past a checkpoint, and move damaged lines to their own file."""
        if not self.metrics.exists():
            return
        lines = self.metric_lines()
        kept = {n: text for n, (text, row) in enumerate(lines, 1) if row and row["step"] <= step}
        # Steps rise, so a later one in front of a line that stays has been damaged too.
        last_kept = max(kept, default=0)
        damaged = {
            n: text
            for n, (text, row) in enumerate(lines, 1)
            if row is None or (n < last_kept and n not in kept)
        }
        if damaged:
            with naming_the_file(self.damaged_metrics), self.damaged_metrics.open("ab") as aside:
                aside.writelines(text + b"\n" for text in damaged.values())
            named = self.name_damaged_lines(list(damaged))
            log.warning(f"{named}, and was moved to {self.damaged_metrics.name}")
        with atomic_write(self.metrics) as file:
            file.writelines(text + b"\n" for text in kept.values())

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep a second process from training in this folder. The claim ends with the process."""
        lock = FileLock(self.lock, timeout=0)
        try:
            # Some cluster file systems have no locks.
            with suppress(NotImplementedError):
                lock.acquire()
        except Timeout:
            raise ValueError(f"another process is training in {self.path}") from None
        try:
            yield
        finally:
            lock.release()


def write_json(path: Path, content: dict[str, Any]) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(json_safe(versioned), indent=1) + "\n")


def json_safe(tree: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null."""
    if isinstance(tree, dict):
        return {name: json_safe(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [json_safe(value) for value in tree]
    return None if isinstance(tree, float) and not math.isfinite(tree) else tree


def _listing(folder: Path) -> dict[Path, int]:
    """When each file was written, but for those that are still being written."""
    return {path: path.stat().st_mtime_ns for path in folder.glob("[!.]*")}


def _relative(path: str, start: Path) -> str:
    try:
        return Path(os.path.relpath(path, start)).as_posix()
    except ValueError:  # On another Windows drive.
        return path
