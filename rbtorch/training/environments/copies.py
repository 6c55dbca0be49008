"""`env.vector=copies`: separate environments, which are stepped one after another."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space, iterate

from rbtorch._trees import stack_rows
from rbtorch.envs import ContinuingTask
from rbtorch.training.config.build import MANY_COPIES, Seeds, make_env
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments.resumable import ResumableEnv
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.normalisation import wrapper_statistics

log = logging.getLogger(__name__)


def make_layers(
    config: EnvConfig, seed: int, run_has_drawn: Callable[[], bool]
) -> tuple[ResumableEnv, gym.Env]:
    """One environment's `ResumableEnv`, and its outermost layer."""
    # `ResumableEnv` is inside, so that it sees the task's own episodes and returns.
    many = config.num_envs > MANY_COPIES
    inner = ResumableEnv(make_env(config), seed, config.id, run_has_drawn, is_one_of_many=many)
    if config.continuing:
        return inner, ContinuingTask(inner, reset_cost=config.reset_cost)
    return inner, inner


def step_or_reset(inner: ResumableEnv, outer: gym.Env, action: Any) -> tuple[Any, ...]:
    """A step after an episode's end is spent on a reset, as in Gymnasium's next-step mode."""
    if inner.awaits_reset:
        return outer.reset()[0], 0.0, False, False
    return outer.step(action)[:4]


class Copies:
    """The environments of a run, as the collector needs them."""

    tensor_device, stays_on_device = None, False

    def __init__(
        self, config: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool], made: int = 0
    ) -> None:
        self.count, self._name = config.num_envs, config.id
        # Resetting by a mask, straight after the step, stores what the same-step mode would.
        waits = config.autoreset_mode == "next_step"
        self.mode = AutoresetMode.NEXT_STEP if waits else AutoresetMode.DISABLED
        self._seeds = np.random.SeedSequence(seeds.env).generate_state(self.count).tolist()
        layers = [make_layers(config, seed, run_has_drawn) for seed in self._seeds[: made or None]]
        self.inner, self.outer = [each[0] for each in layers], [each[1] for each in layers]
        #: One of the environments, to look at and not to run.
        self.first = self.outer[0]
        self.spaces = Spaces.of(self.first)
        if any(Spaces.of(each) != self.spaces for each in self.outer[1:]):
            raise ValueError("the environment has other spaces each time that it is made")
        self._actions = batch_space(self.spaces.action_space, self.count)

    def reset(self, mask: np.ndarray | None = None) -> Any:
        """Reset all the environments, or those in `mask`, and return every observation."""
        for index in range(self.count) if mask is None else np.flatnonzero(mask).tolist():
            self.outer[index].reset()
        return stack_rows([each.obs for each in self.inner])

    def step(self, actions: Any) -> tuple[Any, ...]:
        """The observations, those that the transitions lead to, the rewards, and the two flags."""
        # One flat list, since thousands of live tuples would wake the garbage collector.
        flat: list[Any] = []
        for result in map(step_or_reset, self.inner, self.outer, iterate(self._actions, actions)):
            flat += result
        obs = stack_rows(flat[::4])
        return obs, obs, *(np.array(flat[column::4]) for column in (1, 2, 3))

    def take_episodes(self) -> list[tuple[float, int]]:
        """The return and length of each game that ended since the last call."""
        return [episode for each in self._on_each(ResumableEnv.take_episodes) for episode in each]

    def offers_mask(self) -> bool:
        return self._on_each(attrgetter("offers_mask"))[0]

    def wrapper_statistics(self) -> list[dict[str, Any]]:
        return self._apply([wrapper_statistics, *[None] * (self.count - 1)])[0]

    def get_state(self) -> Any:
        return self._on_each(ResumableEnv.get_state)

    def restore(self, states: Any) -> tuple[bool, Any]:
        """Whether the saved episodes go on, and the observations of these or of new ones."""
        if not all(self._apply([partial(ResumableEnv.restore, state=each) for each in states])):
            log.warning(
                f"{self._name} did not repeat its episode when the actions were replayed, "
                "so the episode is closed as truncated and a new one starts. "
                "The run will differ from one that was never stopped."
            )
            self._on_each(ResumableEnv.abandon_game)
            return False, self.reset()
        if unrestored := sorted(set().union(*self._on_each(attrgetter("unrestored")))):
            log.warning(
                f"Some state of {self._name} could not be restored or checked "
                f"({', '.join(unrestored[:5])}). The run may differ from one that was never "
                "stopped. To mend that, give the environment get_state() and set_state(state)."
            )
        return True, stack_rows(self._on_each(attrgetter("obs")))

    def close(self) -> None:
        for env in self.outer:
            env.close()

    def _on_each(self, function: Callable[[ResumableEnv], Any]) -> list[Any]:
        return self._apply([function] * self.count)

    def _apply(self, functions: Sequence[Callable[[ResumableEnv], Any] | None]) -> list[Any]:
        """Call each function on its environment."""
        pairs = zip(functions, self.inner, strict=True)
        return [function and function(env) for function, env in pairs]
