"""`env.action_mask`: the mask becomes part of the observation, and so is stored with it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

KEY = "action_mask"


def masked_space(observations: gym.Space, actions: gym.Space, name: str) -> spaces.Dict:
    """A Dict of the observation's own keys, or of "observation", and the mask."""
    if not isinstance(actions, spaces.Discrete):
        raise ValueError(f"env.action_mask needs Discrete actions, and {name} has {actions}")
    parts = observations if isinstance(observations, spaces.Dict) else {"observation": observations}
    return spaces.Dict({**parts, KEY: spaces.MultiBinary(int(actions.n))})


def offers_mask(obs: Any, info: dict[str, Any]) -> bool:
    return KEY in info or (isinstance(obs, dict) and KEY in obs)


def with_mask(obs: Any, info: dict[str, Any], shape: tuple[int, ...], name: str) -> dict[str, Any]:
    """An observation of `masked_space`, given the shape that its mask must have."""
    if not offers_mask(obs, info):
        raise ValueError(f'env.action_mask is on, but {name} gave no "{KEY}" in info or in obs')
    parts = obs if isinstance(obs, dict) else {"observation": obs}
    mask = parts[KEY] if KEY in parts else info[KEY]
    if tuple(np.shape(mask)) != shape:
        raise ValueError(f"{name} gave an {KEY} of shape {list(np.shape(mask))}, not {list(shape)}")
    return {**parts, KEY: (mask if hasattr(mask, "shape") else np.array(mask)) != 0}


class WithActionMask(gym.Wrapper):
    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env)
        self.observation_space = masked_space(env.observation_space, env.action_space, name)
        self._name, self._shape = name, self.observation_space[KEY].shape or ()

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        obs, info = self.env.reset(seed=seed, options=options)
        return with_mask(obs, info, self._shape, self._name), info

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        # Some tasks give no mask where no action follows.
        known = {KEY: np.ones(self._shape)} | info if terminated or truncated else info
        return with_mask(obs, known, self._shape, self._name), reward, terminated, truncated, info
