"""`eval.every=auto`: as many of ten evaluations as fit in a small share of the run's time.

Times are estimated from counts, never read from a clock, so that one seed gives one schedule.
"""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from rbtorch._gym import layers
from rbtorch.agents import Agent
from rbtorch.training.config.keys import Config

#: Of the time that training takes.
_SHARE = 0.2
#: All the rest are in microseconds, on a slow core. Any run may take this long.
_NEVER_NOTICED = 500_000
_CALL_TO_ACT = 50
_UPDATE = 400
#: For each weight that a row passes, going forward.
_WEIGHT = 5e-5
#: A step, by the start of the simulator's module.
_SIMULATORS = {
    "ale_py.": 1500,
    "gymnasium.envs.box2d.": 150,
    "gymnasium.envs.classic_control.acrobot": 80,
    "gymnasium.envs.classic_control.": 20,
    "gymnasium.envs.mujoco.inverted": 60,
    "gymnasium.envs.mujoco.": 200,
    "gymnasium.envs.toy_text.": 20,
    "minatar.": 40,
    "rbtorch.": 30,
}
_OTHER_SIMULATOR = 100


class EvaluationBudget:
    """Always leaves enough for the last evaluation, which is never skipped."""

    def __init__(self, config: Config, env: gym.Env, agent: Agent) -> None:
        module = type(env.unwrapped).__module__
        known = (time for start, time in _SIMULATORS.items() if module.startswith(start))
        forward = _WEIGHT * sum(each.numel() for each in agent.parameters() if each.requires_grad)
        self._step = next(known, _OTHER_SIMULATOR) + forward
        updates = max(config.steps - config.warmup, 0) * config.updates / config.update_every
        training = config.steps * (self._step + _CALL_TO_ACT / config.env.num_envs)
        training += updates * (_UPDATE + 3 * config.batch_size * forward)
        self._budget = max(_SHARE * training, _NEVER_NOTICED)
        self._config = config
        limits = [each._max_episode_steps for each in layers(env) if _is_time_limit(each)]
        self._time_limit = min(limits, default=None)
        self._spent = 0.0
        self._latest: float | None = None
        self._training_length: float | None = None

    def allows(self, step: int, training_length: float | None) -> bool:
        """`training_length` is that of the latest episodes of training, if any have ended."""
        self._training_length = training_length or self._training_length
        length = min(self._time_limit or self._training_length or step, self._config.eval.max_steps)
        longest = self._time([length] * self._config.eval.episodes)
        expected = longest if self._latest is None else self._latest
        spare = self._budget - max(longest, expected)
        is_ahead = self._spent > spare * step / self._config.steps
        return not is_ahead and self._spent + expected <= spare

    def spend(self, lengths: Sequence[int]) -> None:
        self._latest = self._time(lengths)
        self._spent += self._latest

    def _time(self, lengths: Sequence[float]) -> float:
        return sum(lengths) * self._step + max(lengths, default=0) * _CALL_TO_ACT

    def get_state(self) -> list[Any]:
        return [self._spent, self._latest, self._training_length]

    def set_state(self, state: list[Any]) -> None:
        self._spent, self._latest, self._training_length = state


def _is_time_limit(layer: Any) -> bool:
    return isinstance(layer, gym.wrappers.TimeLimit)
