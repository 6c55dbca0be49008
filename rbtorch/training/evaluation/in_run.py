"""The evaluations of one run: when they are due, their results, and the best so far."""

import copy
import time
from typing import Any

from rbtorch.training.config.build import make_agent
from rbtorch.training.config.keys import Config
from rbtorch.training.evaluation.evaluator import Evaluator, Watcher
from rbtorch.training.policies.best import BestWeights
from rbtorch.training.policies.weights import Weights
from rbtorch.training.run_folder import RunFolder
from rbtorch.training.trainer import Trainer

#: With `eval.every=auto`, a run trains for at least this many steps for each evaluation episode.
_STEPS_FOR_EACH_EPISODE = 100
#: The metric under which each of the evaluator's figures is logged.
_METRICS = {
    "eval_return": "eval/return",
    "eval_return_std": "eval/return_std",
    "eval_success_rate": "eval/success_rate",
    "eval_any_success_rate": "eval/any_success_rate",
    "average_reward": "eval/average_reward",
    "optimal_average_reward": "eval/optimal_average_reward",
}


def evaluation_interval(config: Config, *, is_exact: bool) -> int:
    """The steps between evaluations. It follows from the config, so all seeds share it."""
    if config.eval.every != "auto":
        return int(config.eval.every)
    if is_exact:
        return max(config.steps // 100, 100)
    tenth = max(config.steps // 10, 100)
    return tenth * max(-(-_STEPS_FOR_EACH_EPISODE * config.eval.episodes // tenth), 1)


class Evaluations:
    def __init__(self, trainer: Trainer, evaluator: Evaluator, folder: RunFolder) -> None:
        self._trainer, self._evaluator, config = trainer, evaluator, trainer.config
        self._best = BestWeights(folder.best, config.eval)
        #: The latest, with the step at which it was made.
        self._score: dict[str, Any] = {}
        self._scored: Any = None
        self._seconds = 0.0

    @property
    def summary(self) -> dict[str, Any]:
        return {**self._score, **self._best.summary, "eval_seconds": self._seconds}

    @property
    def is_worthwhile(self) -> bool:
        """Whether to make one that is due. `auto` leaves out those of an untrained policy."""
        config = self._trainer.config
        has_learnt = self._trainer.updates > 0 or bool(config.init_from)
        return has_learnt or config.eval.every != "auto" or self._evaluator.is_exact

    def evaluate(self, watch: Watcher) -> dict[str, float]:
        """The metrics of the policy as it is. If `watch` raises, nothing has changed."""
        trainer, started = self._trainer, time.perf_counter()
        weights, score = trainer.weights(), self._score
        # An agent of the user's may learn in something other than its tensors.
        policy = weights.digest(), trainer.updates
        if policy != self._scored:
            self._best.keep_comparable(lambda best: self._score_other(best, watch))
            score = self._evaluator.score(trainer.agent, trainer.normaliser, weights, watch)
        self._scored, self._score = policy, score and {**score, "eval_step": trainer.step}
        self._best.offer(weights, score, trainer.step)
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
            "eval_seconds": self._seconds,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """From a checkpoint, or from nothing for a run that starts again."""
        self._score, self._seconds = state.get("score", {}), state.get("eval_seconds", 0.0)
        self._best.set_state(state.get("best"))
        if "best" not in state and self._score.get("eval_step") == self._trainer.step:
            self._best.offer(self._trainer.weights(), self._score, self._trainer.step)
