"""A user's environments and wrappers with state, or values, that are easy to lose."""

import random
from collections import defaultdict

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

DRAWS = {
    "own": lambda env: env.np_random.normal(),
    "numpy": lambda env: np.random.randn(),
    "python": lambda env: random.gauss(0, 1),
    "torch": lambda env: torch.randn(()).item(),
}


class Game(gym.Env):
    """Three lives of four steps, at 1 a step. It draws noise from `stream` after `quiet` steps."""

    def __init__(self, stream="own", quiet=0, boxed=None):
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,))
        self.action_space = spaces.Discrete(2)
        self.stream, self.quiet, self.boxed = stream, quiet, boxed
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.position = 0, 0.0
        return self._obs(), {"lives": 3}

    def step(self, action):
        self.time += 1
        self.steps += 1
        self.position += action + (DRAWS[self.stream](self) if self.steps > self.quiet else 0)
        numbers = 1.0, self.time == 12, False
        if self.boxed:
            box = {"list": list, "array": np.array, "tensor": torch.tensor}[self.boxed]
            numbers = [box([each]) for each in numbers]
        return self._obs(), *numbers, {"lives": 3 - self.time // 4}

    def _obs(self):
        return np.array([self.time, self.position], np.float32)


class OneAtATime(Game):
    is_open = False

    def __init__(self):
        assert not OneAtATime.is_open, "a second simulator"
        OneAtATime.is_open = True
        super().__init__()

    def close(self):
        OneAtATime.is_open = False


for _class in (Game, OneAtATime):
    gym.register(f"{_class.__name__}-v0", _class, disable_env_checker=True)


class EndsAtLostLife(gym.Wrapper):
    """With `goes_on` it resets as SB3's wrapper does, and without as Gymnasium's does."""

    def __init__(self, env, goes_on):
        super().__init__(env)
        self.goes_on, self.over, self.lives = goes_on, True, 0

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        lost, self.lives = info["lives"] < self.lives, info["lives"]
        self.over = terminated or truncated
        return obs, reward, terminated or lost, truncated, info

    def reset(self, **kwargs):
        if self.goes_on and not self.over:
            obs, _, _, _, info = self.step(0)
        if self.over or not self.goes_on:
            obs, info = self.env.reset(**kwargs)
        self.lives = info["lives"]
        return obs, info


class Novelty(gym.RewardWrapper):
    """A bonus that fades with each visit, across episodes."""

    def __init__(self, env):
        super().__init__(env)
        self.visits = defaultdict(int)

    def reward(self, reward):
        self.visits[self.unwrapped.time] += 1
        return reward + 1 / self.visits[self.unwrapped.time]


class Slips(gym.ActionWrapper):
    def action(self, action):
        return self.action_space.sample() if np.random.rand() < 0.3 else action


class Hidden(gym.RewardWrapper):
    """Counts inside a generator, which can be neither copied nor read."""

    def __init__(self, env):
        super().__init__(env)
        self.count = (each for each in range(10**6))

    def reward(self, reward):
        return reward + next(self.count)


class Lies(gym.ObservationWrapper):
    """Gives a half where its space promises whole numbers."""

    def __init__(self, env, kind):
        super().__init__(env)
        pixels, half = spaces.Box(0, 255, (2,), np.uint8), np.full(2, 0.5)
        self.observation_space, self.value = {
            "box": (pixels, half),
            "overflow": (pixels, np.full(2, 256)),
            "discrete": (spaces.Discrete(3), 0.5),
            "multi": (spaces.MultiDiscrete([3, 3]), half),
            "binary": (spaces.MultiBinary(2), half),
            "nested": (spaces.Dict(a=spaces.Tuple([pixels])), {"a": (half,)}),
        }[kind]

    def observation(self, observation):
        return self.value


class Picky(gym.Wrapper):
    def __init__(self, env, shape, names):
        super().__init__(env)
        assert isinstance(shape, tuple) and isinstance(names, list)
