"""The goal task of Andrychowicz et al. (2017), on which only hindsight finds any reward."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rbtorch._checks import whole_number


class BitFlipping(gym.Env):
    """A goal task: flip one bit a step to match a random goal, within `bits` steps.

    Each step that does not reach the goal earns -1, so a return above `-bits` is a success.

    Args:
        bits: The length of the state and of the goal.
    """

    def __init__(self, bits: int = 12) -> None:
        self.bits = whole_number("bits", bits)
        names = ("observation", "achieved_goal", "desired_goal")
        self.observation_space = spaces.Dict(
            {name: spaces.MultiBinary(self.bits) for name in names}
        )
        self.action_space = spaces.Discrete(self.bits)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._goal = self.np_random.integers(2, size=self.bits, dtype=np.int8)
        while np.array_equal(self._state, self._goal):
            self._state = self.np_random.integers(2, size=self.bits, dtype=np.int8)
        self._steps = 0
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._state[action] ^= 1
        self._steps += 1
        reached = bool(self.compute_terminated(self._state, self._goal, {}))
        is_late = not reached and self._steps >= self.bits
        return self._observe(), reached - 1.0, reached, is_late, {"is_success": reached}

    def compute_reward(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        """The reward for any goal, as hindsight relabelling needs it.

        Args:
            achieved_goal: The bits that were reached, `[..., bits]`.
            desired_goal: The goal, `[..., bits]`.
            info: Not used.

        Returns:
            0 where the goal is reached and -1 elsewhere, with shape `[...]`.
        """
        return self.compute_terminated(achieved_goal, desired_goal, info) - 1.0

    def compute_terminated(self, achieved_goal: Any, desired_goal: Any, info: Any) -> Any:
        """Whether the episode would end, for any goal.

        Args:
            achieved_goal: The bits that were reached, `[..., bits]`.
            desired_goal: The goal, `[..., bits]`.
            info: Not used.

        Returns:
            True where the goal is reached, with shape `[...]`.
        """
        return (achieved_goal == desired_goal).all(axis=-1)

    def _observe(self) -> dict[str, np.ndarray]:
        parts = {
            "observation": self._state,
            "achieved_goal": self._state,
            "desired_goal": self._goal,
        }
        return {name: part.copy() for name, part in parts.items()}
