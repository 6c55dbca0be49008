"""What the training loop needs from an agent."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from torch import Tensor

from rbtorch._casts import in_space
from rbtorch._trees import as_array
from rbtorch.agents.parts.bounds import safe_to_sample
from rbtorch.agents.parts.optimiser import Optimiser
from rbtorch.agents.parts.placement import Placed
from rbtorch.replay import Batch


class Agent(Placed):
    """A policy and its update rule. A subclass needs only `act` and `update`.

    It owns no environment, buffer or logger, and draws only from its own random streams.
    """

    #: The discount that n-step returns use; 1 for an average-reward agent.
    gamma: float = 1.0
    #: Fields that the buffer should store in another dtype than its default.
    buffer_dtypes: dict[str, torch.dtype] = {}  # noqa: RUF012

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        seed: int = 0,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__(device)
        self.observation_space = observation_space
        self.action_space = action_space
        self.rng = np.random.default_rng(seed)

    def act(self, obs: Any) -> Any:
        """One action for one observation. It explores in training mode, and not after `eval()`."""
        raise NotImplementedError

    def update(self, batch: Batch) -> dict[str, Tensor]:
        """Learn from one batch, and return detached scalars to log.

        An entry "td_error", with one value a row, sets priorities and goes to the monitor.
        """
        raise NotImplementedError

    def collect(self, obs: Any, step: int, warmup: bool) -> tuple[Any, dict[str, np.ndarray]]:
        """Actions for observations led by an environment axis, and extra fields to store.

        `step` counts the transitions so far. During `warmup` the actions are uniformly random.
        """
        each_obs = list(iterate(batch_space(self.observation_space, 1), obs))
        actions = [self.random_action() if warmup else self.act(one) for one in each_obs]
        actions = [_as_action(action, self.action_space) for action in actions]
        out: Any = create_empty_array(self.action_space, len(actions))
        return concatenate(self.action_space, actions, out), {}

    def greedy(self, obs: Any) -> Tensor:
        """What `act` gives after `eval()`, for a batch of tensors in the observations' structure.

        It is tensor arithmetic alone, so `torch.export` takes it, with any size of batch.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no greedy(obs), its evaluation action in tensor arithmetic "
            "alone: define that method to export its policy"
        )

    def random_action(self) -> Any:
        space = safe_to_sample(self.action_space)
        space.seed(int(self.rng.integers(2**63)))
        return space.sample()

    def td_error(self, batch: Batch) -> Tensor | None:
        """Each row's TD error, for diagnostics. It must change no parameter or random stream."""
        return None

    def gradient(self, batch: Batch) -> Tensor | None:
        """The critic's gradient on a batch as one vector, under the same rule as `td_error`."""
        return None

    @contextmanager
    def evaluating(self, seed: int) -> Iterator[None]:
        """Act in evaluation mode on a separate random stream, leaving training untouched."""
        rng, was_training = self.rng, self.training
        self.rng = np.random.default_rng(seed)
        self.eval()
        try:
            yield
        finally:
            self.rng = rng
            self.train(was_training)

    def get_state(self) -> dict[str, Any]:
        """A snapshot of all that a resumed run needs. `state_dict()` is enough for acting."""
        state = {
            "weights": dict(self.state_dict()),
            "optimisers": {name: each.state_dict() for name, each in self._optimisers().items()},
            "rng": self.rng.bit_generator.state,
        }
        return copy.deepcopy(state)

    def set_state(self, state: dict[str, Any]) -> None:
        self.load_state_dict(state["weights"])
        for name, optimiser in self._optimisers().items():
            optimiser.load_state_dict(state["optimisers"][name])
        self.rng.bit_generator.state = state["rng"]

    def _optimisers(self) -> dict[str, Optimiser | torch.optim.Optimizer]:
        kinds = (Optimiser, torch.optim.Optimizer)
        return {name: each for name, each in vars(self).items() if isinstance(each, kinds)}


def _as_action(action: Any, space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _as_action(action[key], space[key]) for key in space}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_as_action(*each) for each in zip(action, space, strict=True))
    if space.shape is None or space.dtype is None:  # such as Text
        return action
    return in_space(as_array(action), space, "the agent chose an action")
