"""A user's own code that a pack has to cope with."""

import os
import random
import warnings

import gymnasium as gym
import numpy as np
import torch

from rbtorch.samplers import Sampler


class Late(gym.Wrapper):
    """Does something unusual from its 130th step on, long after any first look at it."""

    def __init__(self, env, does):
        super().__init__(env)
        self.does, self.steps = does, 0

    def step(self, action):
        obs, reward, *rest = super().step(action)
        self.steps += 1
        if self.steps >= 130:
            reward += getattr(self, self.does)() or 0.0
        return obs, reward, *rest

    def nothing(self):
        pass

    def fail(self):
        raise RuntimeError("my environment broke")

    def die(self):
        os._exit(1)

    def warn(self):
        if self.steps == 130:
            warnings.warn("my environment is odd", stacklevel=1)

    def numpy(self):
        return np.random.rand()

    def torch(self):
        return torch.rand(()).item()


class Noisy(gym.RewardWrapper):
    def reward(self, reward):
        return reward + np.random.rand() + random.random()


class GlobalUniform(Sampler):
    def draw(self, fill, batch_size, rng):
        return np.random.randint(fill.size, size=batch_size)
