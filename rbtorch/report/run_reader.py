"""A run as its folder tells it, whether or not it has ended."""

import json
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rbtorch._metrics import METRICS
from rbtorch._run_files import MANIFEST, RunFiles, read_json
from rbtorch.report.aggregate import Curve

#: The metrics that can serve as a learning curve, the best first, and what each is called.
LEARNING_METRICS = {
    name: METRICS[name].label.lower()
    for name in ("eval/average_reward", "eval/return", "train/episode_return", "train/reward")
}
#: The metric behind each score that a summary can hold.
_SCORES = {"average_reward": "eval/average_reward", "eval_return": "eval/return"}


class Run:
    """Each file is read when it is first needed, and one that is missing counts as empty."""

    def __init__(self, folder: str | Path) -> None:
        self.files = RunFiles(folder)
        self.summary = self.files.read_summary()

    @property
    def status(self) -> str:
        """finished, failed, interrupted, running (or killed), or not started."""
        return self.summary.get("status", "not started")

    @cached_property
    def config(self) -> dict[str, Any]:
        return self.files.read_config_tree() if self.files.config.exists() else {}

    @cached_property
    def metrics(self) -> list[dict[str, Any]]:
        return self.files.read_metrics()

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """What the monitor wrote when the run stopped."""
        content = read_json(self.files.diagnostics) if self.files.diagnostics.exists() else {}
        # A resumed run keeps the file of its earlier stop, but empties the summary's figures.
        return content if self.summary.get("replay") else {}

    @property
    def steps(self) -> int:
        """While a run goes on, its metrics are ahead of its summary."""
        return max(self.summary.get("steps", 0), self.metrics[-1]["step"] if self.metrics else 0)

    @property
    def score_key(self) -> str | None:
        return next((key for key in _SCORES if self.summary.get(key) is not None), None)

    @property
    def score(self) -> float | None:
        """The latest evaluation: the exact average reward on a finite MDP, else the return."""
        return self.summary[self.score_key] if self.score_key else None

    @property
    def score_name(self) -> str | None:
        return LEARNING_METRICS[_SCORES[self.score_key]] if self.score_key else None

    @property
    def optimum(self) -> float | None:
        return self.summary.get("optimal_average_reward", self.last("eval/optimal_average_reward"))

    @property
    def learning_metric(self) -> str | None:
        """The best metric that makes a line; failing that, the best that makes a point."""
        curves = {name: curve for name in LEARNING_METRICS if (curve := self.curve(name))}
        return max(curves, key=lambda name: len(curves[name].x) > 1, default=None)

    @cached_property
    def replay_rows(self) -> list[dict[str, Any]]:
        """The logged rows that have the monitor's figures."""
        return [row for row in self.metrics if any(key.startswith("replay/") for key in row)]

    @property
    def last_replay(self) -> dict[str, Any]:
        return self.replay_rows[-1] if self.replay_rows else {}

    @property
    def main_probe(self) -> str | None:
        """The first probe that varies, which is also the one that advice is given for."""
        if probes := self.summary.get("replay"):
            return max(probes, key=lambda name: probes[name]["status"] != "constant")
        ending = "/input_autocorrelation"
        logged = (key for key in self.last_replay if key.endswith(ending))
        return next((key[len("replay/") : -len(ending)] for key in logged), None)

    @property
    def worth(self) -> tuple[float, float, float] | None:
        """What a batch of the main probe was last worth, and the ends of its interval."""
        stats = self.main_stats
        # A run of the first release has only the other two, which mean the same where they exist.
        for name in ("worth", "effective_batch_size", "predicted_effective_batch_size"):
            if stats and "worth" in stats and name != "worth":
                break
            if stats and stats.get(name) is not None:
                return stats[name], *stats.get(f"{name}_interval", [math.nan] * 2)
            if not stats and (logged := self.estimate(f"replay/{self.main_probe}/{name}")):
                return logged
        return None

    @property
    def main_stats(self) -> dict[str, Any]:
        """The main probe's `ProbeStats`, once the run has stopped."""
        return (self.summary.get("replay") or {}).get(self.main_probe) or {}

    @property
    def findings(self) -> list[dict[str, Any]]:
        """The likely bugs that the monitor found, once the run has stopped."""
        return self.diagnostics.get("checks", {}).get("findings", [])

    @property
    def batch_size(self) -> int:
        return self.main_stats.get("batch_size") or self.config["batch_size"]

    @property
    def task(self) -> str:
        """What the run was scored on. Scores can be compared only where this is the same."""
        env = self.config["env"]
        extras = [json.dumps(env[key], default=str) for key in ("kwargs", "wrappers") if env[key]]
        return " ".join([env["id"], *extras])

    def curve(self, metric: str) -> Curve | None:
        """A metric against the step, wherever it was logged as a finite number."""
        points = [(row["step"], row[metric]) for row in self.metrics if _is_finite(row.get(metric))]
        return Curve(*np.array(points, float).T) if points else None

    def last(self, metric: str) -> float | None:
        """A metric in the last logged row of its kind."""
        rows = self.replay_rows if metric.startswith("replay/") else self.metrics
        value = rows[-1].get(metric) if rows else None
        return value if _is_finite(value) else None

    def estimate(self, metric: str) -> tuple[float, float, float] | None:
        """`last`, with the ends of its interval."""
        value, low, high = (self.last(f"{metric}{end}") for end in ("", "_low", "_high"))
        return None if value is None or low is None or high is None else (value, low, high)


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def checked_folder(folder: str | Path) -> Path:
    files = RunFiles(folder)
    if not files.path.is_dir():
        raise FileNotFoundError(f"there is no folder at {files.path}")
    if not (files.path / MANIFEST).is_file() and not files.summary.is_file():
        raise ValueError(
            f"{files.path} is not a run or sweep folder: "
            f"it has neither {files.summary.name} nor {MANIFEST}"
        )
    return files.path
