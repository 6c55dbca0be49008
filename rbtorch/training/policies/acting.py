"""A loaded policy's ways to act, on observations as the environment gives them."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from rbtorch._trees import as_array, leaves, map_leaves, stack_rows
from rbtorch.agents import Agent
from rbtorch.training.environments.spaces import map_parts

_WAYS_TO_ACT = ("select_actions", "act", "collect", "choose", "greedy")


class Entrance:
    """The one place where a loaded policy's observations come in, and are normalised.

    It stands in front of each way to act, so the agent keeps its class and its `state_dict`.
    """

    def __init__(self, agent: Agent, normalise: Callable[[Any], Any] | None) -> None:
        self._agent, self._normalise = agent, normalise
        #: The threads that are inside a call. One way to act may call another.
        self._inside: set[int] = set()
        for name in _WAYS_TO_ACT if normalise else ("act",):
            if callable(getattr(type(agent), name, None)):
                vars(agent)[name] = partial(self._enter, name)

    def _enter(self, name: str, obs: Any, *args: Any, **options: Any) -> Any:
        agent, method = self._agent, getattr(type(self._agent), name)
        is_traced = torch.compiler.is_dynamo_compiling()
        thread = 0 if is_traced else threading.get_ident()
        if thread in self._inside:
            return method(agent, obs, *args, **options)
        if name == "act":
            obs, is_batch = self._one_or_batch(obs)
            method = _act_on_batch if is_batch else method
        obs = self._normalise(obs) if self._normalise else obs
        if is_traced and method is Agent.greedy:  # It calls no other, and tracing warns of changes.
            return method(agent, obs, *args, **options)
        self._inside.add(thread)
        try:
            return method(agent, obs, *args, **options)
        finally:
            self._inside.remove(thread)

    def _one_or_batch(self, obs: Any) -> tuple[Any, bool]:
        space = self._agent.observation_space
        if isinstance(obs, list) and obs and space.shape is None and _is_one_of(space, obs[0]):
            obs = stack_rows(obs)
        extra_axes = {axes for _, axes in leaves(map_parts(_extra_axes, space, obs))}
        if extra_axes != {1} and self._normalise is None:
            return obs, False
        if extra_axes not in ({0}, {1}):
            raise ValueError(f"this is neither one observation nor a batch of them, for {space}")
        return map_parts(lambda _, __, part: as_array(part), space, obs), extra_axes == {1}


def _act_on_batch(agent: Agent, obs: Any) -> Any:
    if agent.acts_through_adaptor:
        return map_leaves(as_array, agent.select_actions(obs, None, agent.training)[0])
    return agent.collect(obs, agent.collected_steps, False)[0]


def _extra_axes(name: str, space: Any, values: Any) -> int | None:
    """How many axes come before those of the space. None if the last ones are not the space's."""
    shape = tuple(np.shape(values))
    extra = len(shape) - len(space.shape)
    return extra if extra >= 0 and shape[extra:] == space.shape else None


def _is_one_of(space: Any, obs: Any) -> bool:
    return isinstance(obs, dict if hasattr(space, "keys") else tuple) and len(obs) == len(space)
