"""Settings that other attributes of an agent depend on."""

import warnings
from collections.abc import Callable
from typing import Any

from torch import nn
from torch.optim import Optimizer

from rbtorch.agents.parts.optimiser import Optimiser, parameters_of
from rbtorch.agents.parts.target import Target, followed_by


class Setting:
    """An ordinary attribute, except that changing it calls `adjust(agent, value)` first."""

    def __init__(self, adjust: Callable[[Any, Any], None]) -> None:
        self._adjust = adjust

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, agent: Any, value: Any) -> None:
        if vars(agent).get(self._name, value) != value:
            self._adjust(agent, value)
        vars(agent)[self._name] = value


def add_missing_target(agent: Any, tau: float | None) -> None:
    if tau is not None and agent.target_critic is None:
        agent.target_critic = Target(agent.critic)


def drop_discount(agent: Any, average_reward: bool) -> None:
    if average_reward:
        agent.gamma = 1.0


def warn_of_stale_parts(agent: Any) -> None:
    """A network was assigned, and its optimiser or its target still serves the old one."""
    for name in ("actor", "critic"):
        network = getattr(agent, name, None)
        own = set(map(id, network.parameters())) if isinstance(network, nn.Module) else set()
        optimiser = getattr(agent, f"{name}_optimiser", None)
        target = getattr(agent, f"target_{name}", None)
        if isinstance(optimiser, Optimiser):
            optimiser.refit()
        served = {
            f"{name}_optimiser": isinstance(optimiser, Optimizer) and parameters_of(optimiser),
            f"target_{name}": isinstance(target, Target) and followed_by(target),
        }
        for part, parameters in served.items():
            if own and parameters and own.isdisjoint(map(id, parameters)):
                warnings.warn(
                    f"{type(agent).__name__}'s {part} belongs to another {name} than the one that "
                    f"was assigned: assign a new {part} too",
                    stacklevel=4,
                )
