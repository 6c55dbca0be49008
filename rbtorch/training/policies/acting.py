"""An agent's evaluation actions, for observations as the environment gives them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.vector.utils import concatenate, create_empty_array

from rbtorch._trees import as_array, leaves, map_leaves, row_count
from rbtorch.agents import Agent
from rbtorch.training.environments.spaces import map_parts


class Acting:
    """`normalise` stands between the observations and the agent."""

    def __init__(self, agent: Agent, normalise: Callable[[Any], Any] | None) -> None:
        self._agent, self._normalise = agent, normalise
        self._act = agent.act
        #: Whether the agent acts as ours do: from the observation alone, and on many at once.
        self.acts_by_row = (
            all(
                getattr(getattr(agent, name), "__module__", "").startswith("rbtorch.agents.")
                for name in ("act", "collect", "choose")
                if hasattr(agent, name)
            )
            and type(agent).collect is not Agent.collect
        )

    def install(self) -> Agent:
        """Make these the agent's own ways to act. It keeps its class and its `state_dict`."""
        methods = {"act": self.act}
        if type(self._agent).forward is torch.nn.Module.forward:
            methods["forward"] = self.forward
        vars(self._agent).update(methods)
        return self._agent

    def act(self, obs: Any) -> Any:
        """An action for one observation, or actions for a batch along a first axis."""
        space = self._agent.observation_space
        if isinstance(obs, list) and obs and space.shape is None and _is_one_of(space, obs[0]):
            obs = stacked(obs)
        extra_axes = {axes for _, axes in leaves(map_parts(_extra_axes, space, obs))}
        if extra_axes != {1} and self._normalise is None:
            return self._act(obs)
        if extra_axes not in ({0}, {1}):
            raise ValueError(f"this is neither one observation nor a batch of them, for {space}")
        obs = map_parts(lambda _, __, part: as_array(part), space, obs)
        return self.on_batch(obs) if extra_axes == {1} else self.on_one(obs)

    def forward(self, obs: Any) -> torch.Tensor:
        """Actions for a batch of tensors, in arithmetic that `torch.export` takes."""
        return self._agent.greedy(self._normalised(obs))

    def on_one(self, obs: Any) -> Any:
        return self._act(self._normalised(obs))

    def on_batch(self, obs: Any) -> Any:
        agent, obs = self._agent, self._normalised(obs)
        if self.acts_by_row:
            return agent.collect(obs, getattr(agent, "steps", 0), False)[0]
        rows = range(row_count(obs))
        actions = [self._act(map_leaves(lambda part, row=row: part[row], obs)) for row in rows]  # type: ignore[misc]
        out: Any = create_empty_array(agent.action_space, len(actions))
        return concatenate(agent.action_space, actions, out)

    def _normalised(self, obs: Any) -> Any:
        return obs if self._normalise is None else self._normalise(obs)


def _extra_axes(name: str, space: Any, values: Any) -> int | None:
    """How many axes come before those of the space. None if the last ones are not the space's."""
    shape = tuple(np.shape(values))
    extra = len(shape) - len(space.shape)
    return extra if extra >= 0 and shape[extra:] == space.shape else None


def _is_one_of(space: Any, obs: Any) -> bool:
    return isinstance(obs, dict if hasattr(space, "keys") else tuple) and len(obs) == len(space)


def stacked(observations: list[Any]) -> Any:
    """A batch of them, in their own dtypes."""
    if isinstance(first := observations[0], dict):
        return {key: stacked([each[key] for each in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(stacked(list(parts)) for parts in zip(*observations, strict=True))
    return np.array(observations)
