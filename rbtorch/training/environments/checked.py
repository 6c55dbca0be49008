"""Checking what goes into an environment and what comes out, and scoring its games."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rbtorch._casts import in_space
from rbtorch._gym import layers, scalar
from rbtorch.training.environments.masks import offers_mask
from rbtorch.training.environments.task import Task


class CheckedEnv(gym.Wrapper):
    """Observations leave it as finite copies in their space's dtype, and the rest as scalars.

    A game lasts from one real reset of the task to the next. It is one episode, unless a wrapper
    ends an episode at each lost life.
    """

    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env)
        self.obs: Any = None
        self.offers_mask = False
        #: (return, length) of the games that ended since the reader last cleared this list.
        self.finished: list[tuple[float, int]] = []
        #: Of the game so far, in the task's own rewards, whatever wrappers have made of them.
        self.episode_return = 0.0
        self.task = next((each for each in layers(env) if isinstance(each, Task)), None)
        self._name = name
        self._source = f"{name} returned a reward or flag"
        self._copy_obs = copier(env.observation_space, f"{name} returned an observation")
        self._copy_action = copier(env.action_space, "the agent chose an action")
        self._length = 0
        self._in_game = self._lost_life = self._game_is_new = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if task := self.task:
            task.restarts.clear()
            task.hold_game = self._lost_life
        obs, info = self.env.reset(seed=seed, options=options)
        self.obs, self.offers_mask = self._copy_obs(obs), offers_mask(obs, info)
        self._game_is_new = not task or not self._in_game or bool(task.restarts)
        if task:
            task.hold_game = False
            reward = task.take_reward()  # A wrapper may have stepped while it reset.
            if self._in_game and task.restarts:
                self.finished.append((self.episode_return + task.restarts[0], self._length))
            self.episode_return += reward
        if self._game_is_new:
            self.episode_return, self._length = 0.0, 0
        self._in_game, self._lost_life = True, False
        return self.obs, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if task := self.task:
            task.lost_life = False
        # The environment gets a copy of its own, since some clip an action in place.
        obs, reward, terminated, truncated, info = self.env.step(self._copy_action(action))
        if not (type(reward) is float and type(terminated) is type(truncated) is bool):
            reward = float(scalar(reward, self._source))
            terminated = bool(scalar(terminated, self._source))
            truncated = bool(scalar(truncated, self._source))
        if not math.isfinite(reward):
            raise FloatingPointError(f"{self._name} returned a reward of {reward}")
        self.obs = self._copy_obs(obs)
        self.episode_return += task.take_reward() if task else reward
        self._length += 1
        if terminated or truncated:
            if task and not task.is_over:  # The next reset shows whether the game goes on.
                self._lost_life = task.lost_life and not truncated
            else:
                self.finished.append((self.episode_return, self._length))
                self._in_game = False
        return self.obs, reward, terminated, truncated, info

    def take_episodes(self) -> list[tuple[float, int]]:
        finished, self.finished = self.finished, []
        return finished

    def abandon_game(self) -> None:
        """Make the next reset start a new game, and leave this one unscored."""
        self._in_game = self._lost_life = False
        if self.task:
            self.task.abandon()

    def seed_spaces(self, seed: int) -> None:
        """For wrappers that call `action_space.sample()`, which no reset seeds."""
        for layer in layers(self.env):
            layer.action_space.seed(seed)
            layer.observation_space.seed(seed + 1)


class CastGuard(gym.ObservationWrapper):
    """Goes beneath a wrapper that would force observations into their space's dtype."""

    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env)
        self._source = f"{name} returned an observation"

    def observation(self, observation: Any) -> Any:
        self._check(observation, self.observation_space)
        return observation

    def _check(self, value: Any, space: gym.Space) -> None:
        if isinstance(space, spaces.Dict):
            for key, part in space.items():
                self._check(value[key], part)
        elif isinstance(space, spaces.Tuple):
            for each, part in zip(value, space, strict=True):
                self._check(each, part)
        elif isinstance(space, _NUMERIC) and getattr(value, "dtype", None) is not space.dtype:
            in_space(value, space, self._source)


_NUMERIC = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)


def copier(space: gym.Space, source: str) -> Callable[[Any], Any]:
    """A function that copies a value of `space`, made once because it runs at every step."""
    if isinstance(space, spaces.Dict):
        by_key = {key: copier(part, source) for key, part in space.items()}
        return lambda value: {key: copy(value[key]) for key, copy in by_key.items()}
    if isinstance(space, spaces.Tuple):
        parts = [copier(part, source) for part in space]
        return lambda value: tuple(copy(each) for copy, each in zip(parts, value, strict=True))
    if not isinstance(space, _NUMERIC):
        raise ValueError(
            f"a {type(space).__name__} space is not supported: use Box, Discrete, MultiDiscrete "
            "or MultiBinary, alone or inside Dict and Tuple"
        )
    dtype = np.dtype(space.dtype)
    if isinstance(space, spaces.Discrete):
        kind = dtype.type
        return lambda value: value if type(value) is kind else in_space(value, space, source)[()]
    if dtype.kind != "f":
        return lambda value: in_space(value, space, source)

    is_short = math.prod(space.shape) <= 16

    def copy_finite(value: Any) -> np.ndarray:
        given = value if type(value) is np.ndarray else np.asarray(value)
        # A float that does not fit turns infinite, so the test below serves for both faults.
        array = given.astype(dtype) if given.dtype.kind == "f" else in_space(value, space, source)
        # A sum is the quicker test, but it can overflow on finite values.
        total = sum(array.tolist()) if is_short and array.ndim == 1 else np.vdot(array, array)
        if not math.isfinite(total) and not np.isfinite(array).all():
            in_space(value, space, source)
            raise FloatingPointError(f"{source} that holds NaN or infinity")
        return array

    return copy_finite
