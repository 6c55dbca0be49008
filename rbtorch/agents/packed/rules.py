"""Which agents can share a pack, as far as their classes and settings tell."""

import hashlib
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import nn

from rbtorch._trees import as_array
from rbtorch.agents.base import Agent
from rbtorch.agents.dqn import DQN
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.networks import dense_parts
from rbtorch.agents.parts.optimiser import Optimiser, Target
from rbtorch.agents.qr_dqn import QRDQN
from rbtorch.agents.sac import SAC
from rbtorch.agents.td3 import TD3

ALGORITHMS = (QRDQN, DQN, SAC, TD3)  # a subclass before its base

#: What only a member's own calls read, so members may differ in it. The joint calls lack it.
_BY_MEMBER = {"rng", "steps", "updates", "training", "_watch_for_termination", "modes"}
_BY_MEMBER |= {"epsilon_start", "epsilon_end", "epsilon_steps", "target_every"}
_BY_MEMBER |= {"exploration_noise", "target_noise", "policy_delay"}
#: These see a whole batch, and would mix the members' rows.
_WHOLE_BATCH = ("update", "draw", "learn", "critic_loss", "reward_and_discount")
_SCALARS = ("reward_rate", "log_temperature")
_OF_EVERY_MODULE = set(vars(nn.Module()))

Key = tuple[tuple[str, str], ...]


class Unpackable(ValueError):
    """Why an agent has to run alone."""


def pack_key(agent: Agent) -> Key:
    """Equal for agents that can share a pack, in any process. Ask `why_not_packed` first."""
    algorithm = next((each for each in ALGORITHMS if isinstance(agent, each)), None)
    if algorithm is None:
        raise Unpackable(f"only DQN, QRDQN, SAC and TD3 can be packed, not {type(agent).__name__}")
    if agent._compiled_learn is not None:
        raise Unpackable("torch_compile is on")
    if overridden := [name for name in _WHOLE_BATCH if overrides(agent, name)]:
        raise Unpackable(f"{type(agent).__name__} overrides {overridden[0]}, which sees all rows")
    if any(speed.is_hooked(module) for module in agent.modules()):
        raise Unpackable("a network has hooks")
    key = {"class": f"{type(agent).__module__}.{type(agent).__qualname__}"}
    key |= {name: _describe(name, value) for name, value in shared_settings(agent).items()}
    return tuple({**key, **_describe_weights(agent)}.items())


def why_apart(first: Agent, second: Agent) -> str | None:
    """Why two agents, each fit for a pack, cannot share one. None if they can."""
    mine, theirs = dict(pack_key(first)), dict(pack_key(second))
    for name in mine | theirs:
        if mine.get(name) != theirs.get(name):
            return f"they differ in {name}: {mine.get(name)} and {theirs.get(name)}"
    return None


def overrides(agent: Agent, method: str) -> bool:
    algorithm = next(each for each in ALGORITHMS if isinstance(agent, each))
    return method in vars(agent) or getattr(type(agent), method) is not getattr(algorithm, method)


def shared_settings(agent: Agent) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(agent).items()
        if name not in _BY_MEMBER | _OF_EVERY_MODULE and not isinstance(value, Optimiser)
    }


def _describe_weights(agent: Agent) -> dict[str, str]:
    for name, _ in [*agent.named_parameters(recurse=False), *agent.named_buffers(recurse=False)]:
        if name not in _SCALARS:
            raise Unpackable(f"{type(agent).__name__} has a tensor of its own, {name}")
    found = {}
    optimisers = {name: each for name, each in vars(agent).items() if isinstance(each, Optimiser)}
    trained = [list(map(id, each.parameters)) for each in optimisers.values()]
    for name, module in agent.named_children():
        dense = dense_parts(module.network if isinstance(module, Target) else module)
        if dense is None:
            raise Unpackable(f"the {name} is not an MLP, or has dropout or normalisation")
        if isinstance(module, Target) and list(map(id, module.followed)) not in trained:
            raise Unpackable(f"the {name} follows a network that is frozen or was replaced")
        layers = [(tuple(w.shape), w.stride(), w.dtype) for tower in dense.towers for w, _ in tower]
        found[name] = f"{dense.activation.__name__} {[shape for shape, *_ in layers]}"
        found[f"{name}'s layout"] = str(layers)
    names = {id(each): name for name, each in agent.named_parameters() if each.requires_grad}
    for name, optimiser in optimisers.items():
        if optimiser.method != "adam" or any(id(p) not in names for p in optimiser.parameters):
            raise Unpackable(f"the {name} is not Adam, or some of its weights are frozen")
        found[f"what the {name} trains"] = f"{len(optimiser.parameters)} tensors"
        found[f"the {name}'s beta1"] = str(optimiser.beta1)
    return found


def _describe(name: str, value: Any) -> str:
    """A text that is the same only for equal values."""
    if name == "actions":  # made from the action space
        return type(value).__name__
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, Mapping):
        return str({key: _describe(name, each) for key, each in value.items()})
    if isinstance(value, list | tuple | spaces.Tuple):
        return str([_describe(name, each) for each in value])
    if isinstance(value, spaces.Box):
        return f"Box({_describe(name, value.low)}, {_describe(name, value.high)})"
    if isinstance(value, spaces.MultiDiscrete):
        return f"MultiDiscrete({_describe(name, value.nvec)}, {_describe(name, value.start)})"
    if isinstance(value, Space):
        return repr(value)
    if isinstance(value, np.ndarray | torch.Tensor):
        array = as_array(value)
        values = array.tolist() if array.size <= 8 else hashlib.sha1(array.tobytes()).hexdigest()
        return f"{array.dtype}{list(array.shape)} {values}"
    if isinstance(value, _FUNCTIONS) and "<" not in value.__qualname__:
        return f"{value.__module__}.{value.__qualname__}"
    raise Unpackable(f"its {name}, a {type(value).__name__}, cannot be compared between members")


_PLAIN = (types.NoneType, int, float, str, np.generic, torch.device, torch.dtype)
_FUNCTIONS = (types.FunctionType, types.BuiltinFunctionType)
