"""The evaluations of one run: whether one is worth its time, its result, and the best so far."""

import copy
import time
from typing import Any

from rbtorch.training.config.build import make_agent
from rbtorch.training.evaluation.evaluator import Evaluator, Watcher
from rbtorch.training.evaluation.schedule import EvaluationBudget
from rbtorch.training.loop import Trainer
from rbtorch.training.policies.acting import Acting
from rbtorch.training.policies.best import BestWeights
from rbtorch.training.policies.weights import Weights
from rbtorch.training.run_folder import RunFolder

#: The metric under which each of the evaluator's figures is logged.
_METRICS = {
    "eval_return": "eval/return",
    "eval_return_std": "eval/return_std",
    "eval_success_rate": "eval/success_rate",
    "average_reward": "eval/average_reward",
    "optimal_average_reward": "eval/optimal_average_reward",
}


class Evaluations:
    def __init__(self, trainer: Trainer, evaluator: Evaluator, folder: RunFolder) -> None:
        self._trainer, self._evaluator, config = trainer, evaluator, trainer.config
        self._best = BestWeights(folder.best, config.eval)
        self._budget = None
        if config.eval.every == "auto" and evaluator.env and not evaluator.is_exact:
            self._budget = EvaluationBudget(config, evaluator.env, trainer.agent)
        #: The latest, with the step at which it was made.
        self._score: dict[str, Any] = {}
        self._scored: Any = None
        self._seconds = 0.0

    @property
    def summary(self) -> dict[str, Any]:
        return {**self._score, **self._best.summary, "eval_seconds": self._seconds}

    def is_worthwhile(self, metrics: dict[str, float]) -> bool:
        """At a step where one is due, before the last."""
        if self._budget is None:
            return True
        trainer = self._trainer
        has_learnt = trainer.updates > 0 or bool(trainer.config.init_from)
        return self._budget.allows(trainer.step, metrics.get("train/episode_length")) and has_learnt

    def evaluate(self, watch: Watcher) -> dict[str, float]:
        """The metrics of the policy as it is. If `watch` raises, nothing has changed."""
        trainer, started = self._trainer, time.perf_counter()
        weights, score = trainer.weights(), self._score
        # An agent of the user's may learn in something other than its tensors.
        policy = weights.digest(), Acting(trainer.agent, None).acts_by_row or trainer.updates
        if policy != self._scored:
            self._best.keep_comparable(lambda best: self._score_other(best, watch))
            score = self._evaluator.score(trainer.agent, trainer.normaliser, weights, watch)
        self._scored, self._score = policy, score and {**score, "eval_step": trainer.step}
        self._best.offer(weights, score, trainer.step)
        if self._budget:
            self._budget.spend(self._evaluator.lengths)
        self._seconds += time.perf_counter() - started
        return {name: score[key] for key, name in _METRICS.items() if key in score}

    def _score_other(self, weights: Weights, watch: Watcher) -> dict[str, Any]:
        agent = make_agent(self._trainer.config, self._trainer.spaces)
        normaliser = copy.deepcopy(self._trainer.normaliser)
        weights.give_to(agent, normaliser)
        return self._evaluator.score(agent, normaliser, weights, watch)

    def get_state(self) -> dict[str, Any]:
        return {
            "score": self._score,
            "best": self._best.get_state(),
            "eval_budget": self._budget and self._budget.get_state(),
            "eval_seconds": self._seconds,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """From a checkpoint, or from nothing for a run that starts again."""
        self._score, self._seconds = state.get("score", {}), state.get("eval_seconds", 0.0)
        self._best.set_state(state.get("best"))
        if "best" not in state and self._score.get("eval_step") == self._trainer.step:
            self._best.offer(self._trainer.weights(), self._score, self._trainer.step)
        if self._budget and state.get("eval_budget"):
            self._budget.set_state(state["eval_budget"])
