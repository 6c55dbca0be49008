"""Playing whole games, with one call to the agent for all that are under way."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from rbtorch._gym import layers
from rbtorch._trees import as_array, map_leaves, stack_rows
from rbtorch.agents import Agent
from rbtorch.training.environments.checked import CastGuard, CheckedEnv
from rbtorch.training.environments.own import Borrowed
from rbtorch.training.environments.task import Task
from rbtorch.training.memory import Memory
from rbtorch.training.normalisation import Normaliser

#: Layers that neither remember nor draw anything.
_TRANSPARENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.FlattenObservation)
_TRANSPARENT += (Task, CastGuard, Borrowed)  # type: ignore[assignment]

#: With the classes of these modules, a game follows from its seed and actions alone.
_INDEPENDENT = (
    "ale_py.env",
    "gymnasium.envs.box2d.bipedal_walker",
    "gymnasium.envs.box2d.lunar_lander",
    "gymnasium.envs.classic_control.",
    "gymnasium.envs.mujoco.",
    "gymnasium.envs.toy_text.",
    "gymnasium.wrappers.atari_preprocessing",
    "gymnasium.wrappers.common",
    "gymnasium.wrappers.stateful_action",
    "gymnasium.wrappers.stateful_observation",  # Evaluation freezes NormalizeObservation.
    "gymnasium.wrappers.transform_",
    "minatar.gym",
    "rbtorch.",
    "stable_baselines3.common.atari_wrappers",
)
#: These call a function of the user's.
_UNKNOWN = (wrappers.TransformAction, wrappers.TransformObservation, wrappers.TransformReward)


class Game:
    """One game, from a seeded reset to its end or to `max_steps`."""

    def __init__(self, env: CheckedEnv, seed: int, max_steps: int, *, skip_loops: bool) -> None:
        self.env, self._max_steps = env, max_steps
        self.steps = 0
        self.score = 0.0
        self.is_over = self.was_cut = False
        #: Whether the latest step ended an episode, as a lost life does within a game.
        self.has_restarted = False
        #: What the environment last said of it, if anything.
        self.success: bool | None = None
        self.had_success = False
        #: The step at which each state was first seen, where a second visit proves a loop.
        self._visits: dict[int, int] | None = {} if skip_loops and _is_maze(env) else None
        self._scores: list[float] = []
        restart(env, seed)

    def step(self, action: Any) -> None:
        env = self.env
        _, _, terminated, truncated, info = env.step(action)
        self.steps += 1
        if (success := info.get("is_success", info.get("success"))) is not None:
            self.success = bool(np.all(success))
            self.had_success |= self.success
        self.has_restarted = (terminated or truncated) and not env.finished
        if self.has_restarted:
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


def play(games: Sequence[Game], agent: Agent, normaliser: Normaliser) -> Iterator[None]:
    """Play the games side by side, and yield after each step."""
    memory = Memory(agent, len(games))
    while games:
        obs = normaliser.for_agent(stack_rows([game.env.obs for game in games]))
        actions, state, _ = agent.select_actions(obs, memory.state, explore=False)
        actions = map_leaves(as_array, actions)
        for index, game in enumerate(games):
            game.step(map_leaves(itemgetter(index), actions))
        memory.advance(state, np.array([game.has_restarted for game in games]))
        if len(going := [n for n, game in enumerate(games) if not game.is_over]) < len(games):
            memory.keep(going)
            games = [games[index] for index in going]
        yield


def has_independent_games(env: CheckedEnv) -> bool:
    """Whether copies of it can play side by side, as it declares or as its classes are known to."""
    return env.metadata.get("independent_episodes") or all(
        (type(layer).__module__.startswith(_INDEPENDENT) and type(layer) not in _UNKNOWN)
        # Scores are taken beneath the config's wrappers.
        or (type(layer) is wrappers.NormalizeReward and env.task in layers(layer))
        for layer in layers(env.env)
    )


def _is_maze(env: gym.Wrapper) -> bool:
    """Whether it is CliffWalking or the like, with no chance in its moves and no time limit."""
    simulator, *others = layers(env.env)
    return (
        type(simulator).__module__.endswith(("toy_text.cliffwalking", "toy_text.frozen_lake"))
        and all(type(each) in _TRANSPARENT for each in others)
        and all(len(moves) == 1 for state in simulator.P.values() for moves in state.values())
    )
