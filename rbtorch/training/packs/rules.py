"""Which runs can share a pack."""

from collections.abc import Hashable

from rbtorch.agents import Agent
from rbtorch.agents.packed.rules import pack_key
from rbtorch.agents.packed.trial import why_not_packed
from rbtorch.training.config.keys import Config

#: Names and values that are equal in runs that can share a pack, or why a run must stay alone.
Kind = tuple[tuple[str, Hashable], ...] | str

_SHARED_KEYS = ("pack", "batch_size", "device", "threads")


def agents_kind(agent: Agent) -> Kind:
    return why_not_packed(agent) or pack_key(agent)


def runs_kind(config: Config, of_agent: Kind) -> Kind:
    if isinstance(of_agent, str):
        return of_agent
    return (*((key, getattr(config, key)) for key in _SHARED_KEYS), *of_agent)


def first_difference(first: Kind, second: Kind) -> str:
    """The name of a setting in which two kinds differ."""
    if isinstance(first, str) or isinstance(second, str):
        return "whether they can be packed"
    mine, theirs = dict(first), dict(second)
    name = next(name for name in mine | theirs if mine.get(name) != theirs.get(name))
    return name if name in _SHARED_KEYS else f"the agent's {name}"
