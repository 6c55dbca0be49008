"""An agent's recurrent state, which the collector and the evaluator each keep for themselves."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._trees import where_rows
from rbtorch.agents import Agent


class Memory:
    """The state for `count` environments. It is None for an agent without memory."""

    def __init__(self, agent: Agent, count: int) -> None:
        self._agent, self._count = agent, count
        self.state = None if agent.acts_through_adaptor else agent.initial_state(count)
        _map(self._check, self.state)

    def advance(self, state: Any, starting: Any = None) -> None:
        """Keep what `select_actions` returned, but reset the rows where an episode is starting."""
        if state is None and self.state is None:
            return
        if state is None or self.state is None:
            name = type(self._agent).__name__
            raise ValueError(
                f"{name}.select_actions must return a state if, and only if, initial_state does"
            )
        self.state = _map(self._check, state)
        if starting is not None and (isinstance(starting, Tensor) or starting.any()):
            initial = self._agent.initial_state(self._count)
            self.state = _map(lambda old, new: where_rows(starting, new, old), self.state, initial)

    def keep(self, rows: list[int]) -> None:
        """Drop the state of all other environments."""
        self._count = len(rows)
        self.state = _map(lambda each: each[rows], self.state)

    def get_state(self) -> Any:
        return self.state

    def set_state(self, saved: Any) -> None:
        if saved is not None:
            self.state = _map(_placed_as, self.state, saved)

    def _check(self, values: Any) -> Any:
        if np.shape(values)[:1] != (self._count,):
            raise ValueError(
                f"each tensor in the state of {type(self._agent).__name__} needs a first axis for "
                f"the {self._count} environments, but one has shape {list(np.shape(values))}"
            )
        return values.detach() if isinstance(values, Tensor) else values


def _map(function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """Unlike a transition's fields, a state may hold lists, named tuples and None."""
    if isinstance(state, Mapping):
        return {key: _map(function, state[key], *(each[key] for each in others)) for key in state}
    if isinstance(state, list | tuple):
        parts = [_map(function, *each) for each in zip(state, *others, strict=True)]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    return None if state is None else function(state, *others)


def _placed_as(model: Any, values: Any) -> Any:
    return torch.as_tensor(values, device=model.device) if isinstance(model, Tensor) else values
