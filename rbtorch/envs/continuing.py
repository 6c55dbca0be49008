"""An episodic task as a continuing one, for average-reward agents."""

import sys
from typing import Any, SupportsFloat

import gymnasium as gym

from rbtorch._checks import number_in
from rbtorch._gym import scalar


class ContinuingTask(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A wrapper that turns termination into an ordinary step to a reset state, with a penalty.

    It suits tasks where termination is failure. That step keeps its `info` and gains
    `info["episode_terminated"]`. A time limit stays a truncation, with the true next observation.

    Args:
        env: An episodic environment.
        reset_cost: Subtracted from the reward of the step that terminates.
    """

    def __init__(self, env: gym.Env, *, reset_cost: float = 100.0) -> None:
        largest = sys.float_info.max
        self.reset_cost = number_in("reset_cost", reset_cost, -largest, largest)
        gym.utils.RecordConstructorArgs.__init__(self, reset_cost=reset_cost)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        obs, *numbers, info = self.env.step(action)
        source = "the environment returned a reward or flag"
        reward, terminated, truncated = (scalar(each, source) for each in numbers)
        if not terminated:
            return obs, reward, False, truncated, info
        info = {**info, "episode_terminated": True}
        obs, _ = self.env.reset()
        return obs, float(reward) - self.reset_cost, False, False, info
