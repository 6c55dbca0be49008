"""A wrapper that checks what an environment returns, and can put it back in mid-episode."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from rbtorch.training.config.build import bare_finite_mdp

#: An episode longer than this is not replayed on resuming, so that its record stays small.
MAX_REPLAYED_STEPS = 200_000


class ResumableEnv(gym.Wrapper):
    """Seeds every episode and keeps its actions: playing them again restores the environment.

    Observations leave it as finite copies in their space's dtype, whatever the environment
    does with its own arrays later.
    """

    def __init__(self, env: gym.Env, seed: int, name: str) -> None:
        super().__init__(env)
        self.obs: Any = None
        #: (return, length) of the episodes that ended since the reader last cleared this list.
        self.finished: list[tuple[float, int]] = []
        self._name = name
        self._seeds = np.random.default_rng(seed)
        self._mdp = bare_finite_mdp(env)
        self._copy_obs = _copier(env.observation_space, f"{name} returned an observation")
        self._copy_action = _copier(env.action_space, "the agent chose an action")
        self._episode_seed = 0
        self._actions: list[Any] = []
        #: In the task's own rewards, whatever wrappers have made of them.
        self.episode_return = 0.0
        self._task_reward: Callable[[], float] | None = None
        if env.has_wrapper_attr("take_task_reward"):
            self._task_reward = env.get_wrapper_attr("take_task_reward")
        self._length = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._episode_seed = int(self._seeds.integers(2**31)) if seed is None else seed
        obs, info = self.env.reset(seed=self._episode_seed, options=options)
        self.obs = self._copy_obs(obs)
        self._actions, self.episode_return, self._length = [], 0.0, 0
        if self._task_reward:  # A wrapper may have stepped while it reset.
            self._task_reward()
        return self.obs, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._mdp is None and self._length < MAX_REPLAYED_STEPS:
            self._actions.append(self._copy_action(action))
        # The environment gets a copy of its own, since some clip an action in place.
        obs, reward, terminated, truncated, info = self.env.step(self._copy_action(action))
        reward = float(reward)
        if not math.isfinite(reward):
            raise FloatingPointError(f"{self._name} returned a reward of {reward}")
        self.obs = self._copy_obs(obs)
        self.episode_return += self._task_reward() if self._task_reward else reward
        self._length += 1
        if terminated or truncated:
            self.finished.append((self.episode_return, self._length))
        return self.obs, reward, bool(terminated), bool(truncated), info

    def refresh(self) -> None:
        """Catch up with a finite MDP that the compiled path has moved."""
        assert self._mdp is not None
        self.obs = self._copy_obs(self._mdp.state)

    def get_state(self) -> dict[str, Any]:
        if self._mdp is not None:
            return {"mdp": self._mdp.get_state()}
        actions = None
        if self._actions:
            out: Any = create_empty_array(self.action_space, len(self._actions))
            actions = concatenate(self.action_space, self._actions, out)
        return {
            "seeds": self._seeds.bit_generator.state,
            "episode_seed": self._episode_seed,
            "actions": actions,
            "fingerprint": self._fingerprint(),
        }

    def restore(self, state: dict[str, Any]) -> bool:
        """Go back to a saved state. False if the episode did not come out as it had."""
        if self._mdp is not None:
            self._mdp.set_state(state["mdp"])
            self.refresh()
            return True
        self._seeds.bit_generator.state = state["seeds"]
        self.reset(seed=state["episode_seed"])
        if state["actions"] is not None:
            for action in iterate(batch_space(self.action_space, 1), state["actions"]):
                _, _, terminated, truncated, _ = self.step(action)
                if terminated or truncated:
                    break
        self.finished.clear()
        return self._fingerprint() == state["fingerprint"]

    def _fingerprint(self) -> list[Any]:
        flat = np.asarray(spaces.flatten(self.observation_space, self.obs))
        return [self._length, self.episode_return, hashlib.sha256(flat.tobytes()).hexdigest()]


def _copier(space: gym.Space, source: str) -> Callable[[Any], Any]:
    """A function that copies a value of `space`, made once because it runs at every step."""
    if isinstance(space, spaces.Dict):
        by_key = {key: _copier(part, source) for key, part in space.items()}
        return lambda value: {key: copy(value[key]) for key, copy in by_key.items()}
    if isinstance(space, spaces.Tuple):
        parts = [_copier(part, source) for part in space]
        return lambda value: tuple(copy(each) for copy, each in zip(parts, value, strict=True))
    if isinstance(space, spaces.Discrete):
        return np.dtype(space.dtype).type
    if not isinstance(space, spaces.Box | spaces.MultiBinary | spaces.MultiDiscrete):
        raise ValueError(
            f"a {type(space).__name__} space is not supported: use Box, Discrete, MultiDiscrete "
            "or MultiBinary, alone or inside Dict and Tuple"
        )
    dtype = np.dtype(space.dtype)
    if dtype.kind != "f":
        return lambda value: np.array(value, dtype)

    def copy_finite(value: Any) -> np.ndarray:
        array = np.array(value, dtype)
        # The dot product is the quicker test, but it can overflow on finite values.
        if not math.isfinite(np.vdot(array, array)) and not np.isfinite(array).all():
            raise FloatingPointError(f"{source} that holds NaN or infinity")
        return array

    return copy_finite
