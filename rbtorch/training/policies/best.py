"""The weights with a run's highest evaluation so far."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rbtorch._run_files import score_of
from rbtorch.training.config.keys import EvalConfig
from rbtorch.training.policies.weights import Weights


class BestWeights:
    """A checkpoint holds them too, so that a resumed run forgets what it scored past that."""

    def __init__(self, path: Path, config: EvalConfig) -> None:
        self._path = path
        self._weights: Weights | None = None
        self._score, self._step = 0.0, 0
        self._rules = self._scored_by = config.model_dump(exclude={"every"})

    @property
    def summary(self) -> dict[str, Any]:
        return {"best_score": self._score, "best_step": self._step} if self._weights else {}

    def offer(self, weights: Weights, score: dict[str, Any], step: int) -> None:
        value = score_of(score)
        if value is not None and (self._weights is None or value > self._score):
            weights.write(self._path)
            self._weights, self._score, self._step = weights, value, step

    def keep_comparable(self, score: Callable[[Weights], dict[str, Any]]) -> None:
        """Score them again if the run was resumed with other rules of evaluation."""
        if self._weights and self._scored_by != self._rules:
            if (value := score_of(score(self._weights))) is None:
                return
            self._score = value
        self._scored_by = self._rules

    def get_state(self) -> dict[str, Any] | None:
        if self._weights is None:
            return None
        return {
            "weights": vars(self._weights),
            "score": self._score,
            "step": self._step,
            "scored_by": self._scored_by,
        }

    def set_state(self, state: dict[str, Any] | None) -> None:
        if state is None:
            self._path.unlink(missing_ok=True)
            return
        self._weights, self._scored_by = Weights(**state["weights"]), state["scored_by"]
        self._score, self._step = state["score"], state["step"]
        self._weights.write(self._path)
