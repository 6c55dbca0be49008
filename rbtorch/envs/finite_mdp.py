"""A finite Markov decision process as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from rbtorch._checks import whole_number
from rbtorch.theory.chains import recurrent_classes
from rbtorch.theory.mdp import checked_mdp


class FiniteMDP(gym.Env):
    """A Gymnasium environment that never ends, defined by the tables of a finite MDP.

    It keeps read-only copies of the tables as `.transitions` and `.rewards`.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: The reward for each state and action, `[S, A]`.
        initial_state: The state after a reset.
    """

    def __init__(
        self, transitions: ArrayLike, rewards: ArrayLike, *, initial_state: int = 0
    ) -> None:
        self.transitions, self.rewards = (each.copy() for each in checked_mdp(transitions, rewards))
        self.transitions.flags.writeable = self.rewards.flags.writeable = False
        traps = recurrent_classes(self.transitions.mean(axis=1))
        if len(traps) > 1:
            raise ValueError(
                "the chain has no unique stationary distribution under any policy: "
                f"states {traps[0][0]} and {traps[1][0]} lie in separate sets that no action leaves"
            )
        num_states, num_actions = self.rewards.shape
        self.initial_state = whole_number("initial_state", initial_state, minimum=0)
        if self.initial_state >= num_states:
            raise ValueError(f"initial_state is {initial_state}, but there are {num_states} states")
        self.observation_space = gym.spaces.Discrete(num_states)
        self.action_space = gym.spaces.Discrete(num_actions)
        self.state = self.initial_state
        # Each row ends in exactly 1, so that every uniform draw lands on a possible successor.
        self.cumulative = self.transitions.cumsum(axis=2)
        self.cumulative /= self.cumulative[:, :, -1:].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self.initial_state
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if not 0 <= action < self.rewards.shape[1] or action != int(action):
            raise ValueError(f"action {action!r} is not in {self.action_space}")
        pair = self.state, int(action)
        # One uniform number a step: the compiled path draws the same stream in blocks.
        self.state = int(self.cumulative[pair].searchsorted(self.np_random.random(), "right"))
        return self.state, float(self.rewards[pair]), False, False, {}

    def get_state(self) -> dict[str, Any]:
        """The current state and the RNG's state, for a checkpoint."""
        return {"state": self.state, "rng": self.np_random.bit_generator.state}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint.

        Args:
            state: What `get_state` returned.
        """
        self.state = state["state"]
        self.np_random.bit_generator.state = state["rng"]
