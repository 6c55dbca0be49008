"""The names of the files in a run's folder, and how to read them without loading torch."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import yaml

from rbtorch._files import check_version, check_yaml_limits

FORMAT_VERSION = 1
#: The file that lists the jobs of a sweep, in its folder.
MANIFEST = "sweep.json"
#: The C one is ten times as fast, which counts in a sweep of hundreds of runs.
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class RunFiles:
    """Where a run keeps each thing. Reading never evaluates anything."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().resolve()
        self.config = self.path / "config.yaml"
        self.summary = self.path / "summary.json"
        self.metrics = self.path / "metrics.jsonl"
        #: Lines that a resumed run found damaged in `metrics`, and moved out of it.
        self.damaged_metrics = self.path / "metrics.damaged.txt"
        self.diagnostics = self.path / "diagnostics.json"
        self.weights = self.path / "weights.safetensors"
        self.best = self.path / "best.safetensors"
        #: A copy of what `init_from` named.
        self.initial = self.path / "initial.safetensors"
        #: Of an environment that was given from Python, which nothing else can make again.
        self.spaces = self.path / "spaces.safetensors"
        self.tensorboard = self.path / "tensorboard"
        self.checkpoint = self.path / "checkpoint"
        self.report = self.path / "report.html"
        self.log = self.path / "train.log"
        #: Which W&B run this is, where a caller or a W&B agent chose it.
        self.wandb_run = self.path / "wandb.json"
        self.lock = self.path / ".lock"

    def read_summary(self) -> dict[str, Any]:
        """The summary, or an empty dict for a run that has not started."""
        return read_json(self.summary) if self.summary.exists() else {}

    def read_metrics(self) -> list[dict[str, Any]]:
        """The sound lines of metrics.jsonl. A warning names any others."""
        lines = self.metric_lines()
        if damaged := [number for number, (_, row) in enumerate(lines, 1) if row is None]:
            warnings.warn(f"{self.name_damaged_lines(damaged)}, and was left out", stacklevel=2)
        return [row for _, row in lines if row is not None]

    def metric_lines(self) -> list[tuple[bytes, dict[str, Any] | None]]:
        """Each line with its metrics, or with None if it is damaged.

        An unfinished last line is left out: it is being written, or a kill cut it off.
        """
        texts = self.metrics.read_bytes().split(b"\n") if self.metrics.exists() else [b""]
        lines = [(text, _parse_metrics(text)) for text in texts]
        return lines if lines[-1][1] is not None else lines[:-1]

    def name_damaged_lines(self, numbers: list[int]) -> str:
        more = f" and {len(numbers) - 5} more" if len(numbers) > 5 else ""
        listed = ", line ".join(map(str, numbers[:5])) + more
        return f"in {self.metrics}, the text of line {listed} is blank or damaged"

    def read_config_tree(self) -> dict[str, Any]:
        """The config as plain data, not checked against this release's keys."""
        try:
            text = self.config.read_text(encoding="utf-8-sig")
            check_yaml_limits(text, _SAFE_LOADER)
            tree = yaml.load(text, _SAFE_LOADER)
            if not isinstance(tree, dict):
                raise ValueError("it holds no keys")
        except (yaml.YAMLError, ValueError) as error:
            raise ValueError(f"{self.config} is not a run's config: {error}") from None
        return tree


def _parse_metrics(line: bytes) -> dict[str, Any] | None:
    try:
        row = json.loads(line)
        return row if math.isfinite(row["step"]) else None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None


def score_of(summary: dict[str, Any]) -> float | None:
    """A run's latest evaluation: the exact average reward on a finite MDP, else the return."""
    return summary.get("average_reward", summary.get("eval_return"))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path} was not written by rbtorch: it has no format_version")
    check_version(path, version, FORMAT_VERSION)
    return content
