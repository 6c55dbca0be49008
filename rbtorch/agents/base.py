"""What the training loop needs from an agent."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from rbtorch._trees import row_count
from rbtorch.agents.adaptors import Adaptors, stack_actions
from rbtorch.agents.parts.bounds import safe_to_sample
from rbtorch.agents.parts.isolation import changes_undone
from rbtorch.agents.parts.masks import legal_index
from rbtorch.agents.parts.migration import upgrade_optimiser
from rbtorch.agents.parts.networks import reset_modules
from rbtorch.agents.parts.target import Target
from rbtorch.replay import Batch


class Agent(Adaptors):
    """A policy and its update rule. A subclass needs only `select_actions` and `update`.

    An agent is a `torch.nn.Module`. It owns no environment, buffer or logger. It draws random
    numbers from `self.rng`, a NumPy generator, so that runs repeat and resume exactly.

    Args:
        observation_space: The space of one environment's observations.
        action_space: The space of one environment's actions.
        seed: Seeds `self.rng`.
        device: Where the agent computes.
    """

    #: The discount that n-step returns use; 1 for an average-reward agent.
    gamma: float = 1.0
    #: Fields that the buffer should store in another dtype than its default.
    buffer_dtypes: dict[str, torch.dtype] = {}  # noqa: RUF012
    #: If set, `update` gets sequences of this many steps, with fields `[batch, time, ...]`.
    sequence_length: int | None = None
    #: How many steps at the start of each sequence only warm up the recurrent state.
    burn_in: int = 0
    #: The transitions collected so far. The trainer sets it before each `select_actions`.
    collected_steps: int = 0
    #: Whether observations have a part "action_mask" to obey. `env.action_mask` sets it.
    masks_actions: bool = False
    #: Whether runs of this class may share a pack. A subclass does not inherit the declaration.
    packable: ClassVar[bool] = False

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

    def initial_state(self, count: int) -> Any:
        """Give the memory with which an episode starts.

        Args:
            count: The number of environments.

        Returns:
            None for an agent without memory. Otherwise a tensor `[count, ...]`, or a tuple or
            dict of such tensors.
        """
        return None

    def select_actions(
        self, obs: Any, state: Any = None, explore: bool = True
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Choose an action for each of several environments.

        The caller keeps `state`, and resets its rows where an episode starts.

        Args:
            obs: Observations as tensors `[envs, ...]` on the agent's device, nested as the
                observation space is.
            state: What `initial_state` or the previous call returned.
            explore: False in evaluation.

        Returns:
            The actions `[envs, ...]` in the environment's units, as tensors or arrays; the next
            state; and a dict of extra fields `[envs, ...]` to store with each transition.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method select_actions, or act")

    def select_warmup_actions(self, obs: Any, state: Any = None) -> tuple[Any, Any, dict[str, Any]]:
        """Choose uniformly random actions, with the state and extras of `select_actions`.

        Args:
            obs: As for `select_actions`.
            state: As for `select_actions`.

        Returns:
            What `select_actions` returns.
        """
        return self._warm_up_with_policy(obs, state)

    def update(self, batch: Batch) -> dict[str, Tensor]:
        """Learn from one batch.

        Args:
            batch: Transitions `[batch, ...]`, or with `sequence_length`, padded sequences
                `[batch, time, ...]` whose real steps are marked in `batch.mask`.

        Returns:
            Detached scalars to log. The entry "td_error", of shape `[batch]` or `[batch, time]`,
            also sets priorities and goes to the monitor. For sequences, an entry "priority" of
            shape `[batch]` sets the priorities instead.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method update")

    def forward(self, obs: Any, state: Any = None) -> Any:
        """Choose evaluation actions. This is the call that `torch.export` traces.

        Args:
            obs: Observations as tensors `[batch, ...]`.
            state: The state of an agent with memory.

        Returns:
            The actions `[batch, ...]`; or if a state was given, the actions and the next state.
        """
        if state is None:
            return self.greedy(obs)
        return self.select_actions(obs, state, explore=False)[:2]

    def reset_parameters(self) -> None:
        """Draw new weights for every network, from torch's RNG, and copy them to the targets."""
        reset_modules(sorted(self.children(), key=lambda each: isinstance(each, Target)))

    def random_action(self) -> Any:
        """Draw one action uniformly, from `self.rng`."""
        space = safe_to_sample(self.action_space)
        space.seed(int(self.rng.integers(2**63)))
        return space.sample()

    def td_error(self, batch: Batch) -> Tensor | None:
        """Measure TD errors for the monitor, without changing a parameter or the RNG.

        Args:
            batch: Transitions `[batch, ...]`.

        Returns:
            The TD errors `[batch]`, or None if the agent has none.
        """
        return None

    def gradient(self, batch: Batch) -> Tensor | None:
        """Measure the critic's gradient for the monitor, under the same rule as `td_error`.

        Args:
            batch: A batch as `update` takes it.

        Returns:
            The gradient as one vector, or None if the agent has no critic.
        """
        return None

    @contextmanager
    def evaluating(self, seed: int) -> Iterator[None]:
        """Enter evaluation mode. Whatever the agent changes in itself there is undone at the end.

        Args:
            seed: Seeds `self.rng` for the evaluation.
        """
        with changes_undone(self, shared=self._attributes_of(Optimizer | LRScheduler).values()):
            self.rng = np.random.default_rng(seed)
            self.eval()
            yield

    def get_state(self) -> dict[str, Any]:
        """Copy all that a resumed run needs. `state_dict()` is enough for acting."""
        state = {
            "weights": dict(self.state_dict()),
            "optimisers": {k: v.state_dict() for k, v in self._attributes_of(Optimizer).items()},
            "schedulers": {k: v.state_dict() for k, v in self._attributes_of(LRScheduler).items()},
            "rng": self.rng.bit_generator.state,
        }
        return copy.deepcopy(state)

    def set_state(self, state: dict[str, Any]) -> None:
        """Go back to an earlier state.

        Args:
            state: What `get_state` returned.
        """
        self.load_state_dict(state["weights"])
        for name, optimiser in self._attributes_of(Optimizer).items():
            saved = copy.deepcopy(state["optimisers"][name])
            optimiser.load_state_dict(upgrade_optimiser(saved, optimiser, self, state["weights"]))
        for name, saved in state.get("schedulers", {}).items():
            getattr(self, name).load_state_dict(copy.deepcopy(saved))
        self.rng.bit_generator.state = state["rng"]

    def _warm_up_with_policy(self, obs: Any, state: Any = None) -> tuple[Any, Any, dict[str, Any]]:
        _, state, extras = self._own_select(obs, state, explore=True)
        return self._uniform_actions(obs), state, extras

    def _uniform_actions(self, obs: Any) -> Any:
        if self.masks_actions:
            numbers = torch.from_numpy(self.rng.integers(2**31, size=row_count(obs)))
            return legal_index(numbers, obs) + int(getattr(self.action_space, "start", 0))
        if (count := row_count(obs)) == 1 or type(self).random_action is not Agent.random_action:
            return stack_actions([self.random_action() for _ in range(count)], self.action_space)
        space = batch_space(safe_to_sample(self.action_space), count)
        space.seed(int(self.rng.integers(2**63)))
        return space.sample()

    def _attributes_of(self, kind: Any) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if isinstance(each, kind)}
