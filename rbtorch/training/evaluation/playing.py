"""Playing whole games, with one call to the agent for all that are under way."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from rbtorch._gym import layers
from rbtorch.training.environments.checked import CastGuard, CheckedEnv
from rbtorch.training.environments.own import Borrowed
from rbtorch.training.environments.task import Task
from rbtorch.training.policies.acting import Acting, stacked

#: Layers that neither remember nor draw anything.
_TRANSPARENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.FlattenObservation)
_TRANSPARENT += (Task, CastGuard, Borrowed)  # type: ignore[assignment]


class Game:
    """One game, from a seeded reset to its end or to `max_steps`."""

    def __init__(self, env: CheckedEnv, seed: int, max_steps: int, acting: Acting) -> None:
        self.env, self._max_steps = env, max_steps
        self.steps = 0
        self.score = 0.0
        self.is_over = self.was_cut = False
        #: What the environment last said of it, if anything.
        self.success: bool | None = None
        #: The step at which each state was first seen, where a second visit proves a loop.
        self._visits: dict[int, int] | None = {} if acting.acts_by_row and _is_maze(env) else None
        self._scores: list[float] = []
        restart(env, seed)

    def step(self, action: Any) -> None:
        env = self.env
        _, _, terminated, truncated, info = env.step(action)
        self.steps += 1
        if (success := info.get("is_success", info.get("success"))) is not None:
            self.success = bool(np.all(success))
        if (terminated or truncated) and not env.finished:
            env.reset()
        self.score = env.finished[0][0] if env.finished else env.episode_return
        if env.finished:
            self.is_over = True
        elif self.steps >= self._max_steps or self._skip_loop():
            self.is_over = self.was_cut = True

    def _skip_loop(self) -> bool:
        """In a loop, work out the score that going round it until `max_steps` would give."""
        if self._visits is None:
            return False
        maze: Any = self.env.unwrapped
        start = self._visits.setdefault(int(maze.s), len(self._scores))
        self._scores.append(self.score)
        if len(scores := self._scores[start:]) == 1:
            return False
        rounds, rest = divmod(self._max_steps - self.steps, len(scores) - 1)
        self.score += rounds * (scores[-1] - scores[0]) + scores[rest] - scores[0]
        return True


def restart(env: CheckedEnv, seed: int) -> None:
    """Begin the game that `seed` stands for, whatever was played before."""
    env.abandon_game()
    env.finished.clear()
    if env.task:
        env.task.obey_next_seed()
    simulator: Any = env.unwrapped
    if type(simulator).__module__ == "minatar.gym":
        simulator.game.last_action = 0  # A sticky action would repeat the previous game's last.
    env.reset(seed=seed)


def play(games: Sequence[Game], acting: Acting, on_step: Callable[[], None]) -> None:
    while games := [game for game in games if not game.is_over]:
        if len(games) == 1:
            actions = [acting.on_one(games[0].env.obs)]
        else:
            actions = acting.on_batch(stacked([game.env.obs for game in games]))
        for game, action in zip(games, actions, strict=True):
            game.step(action)
        on_step()


def _is_maze(env: gym.Wrapper) -> bool:
    """Whether it is CliffWalking or the like, with no chance in its moves and no time limit."""
    simulator, *others = layers(env.env)
    return (
        type(simulator).__module__.endswith(("toy_text.cliffwalking", "toy_text.frozen_lake"))
        and all(type(each) in _TRANSPARENT for each in others)
        and all(len(moves) == 1 for state in simulator.P.values() for moves in state.values())
    )
