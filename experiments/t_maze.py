"""A small memory task: `env=gym env.id=experiments.t_maze:TMaze-v0`."""

import gymnasium as gym
import numpy as np


class TMaze(gym.Env):
    """A cue at the first step says which way to turn, `length` steps later, for a reward of 1.

    The other way gives -1, so an agent without memory scores 0.
    """

    observation_space, action_space = gym.spaces.Box(-1, 1, (2,)), gym.spaces.Discrete(2)

    def __init__(self, length=10):
        self.length = length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action):
        self.time += 1
        is_over = self.time > self.length
        reward = (1.0 if action == self.cue else -1.0) * is_over
        return np.float32([0, self.time == self.length]), reward, is_over, False, {}


gym.register("TMaze-v0", TMaze)
