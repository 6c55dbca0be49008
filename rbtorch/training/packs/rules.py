"""Which runs can share a pack."""

from collections.abc import Hashable

from rbtorch._settings import flatten
from rbtorch.agents import Agent
from rbtorch.agents.packed.rules import OWN_SETTINGS, why_not_packed
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.spaces import Spaces

#: Names and values that are equal in runs that can share a pack, or why a run must stay alone.
Kind = tuple[tuple[str, Hashable], ...] | str


def agents_kind(agent: Agent) -> Kind:
    return why_not_packed(agent) or (("the environment's spaces", Spaces.of(agent).digest()),)


def runs_kind(config: Config, of_agent: Kind) -> Kind:
    if isinstance(of_agent, str):
        return of_agent
    if config.actors.count:
        return "a run with actors trains alone"
    shared = {key: value for key, value in config.agent.items() if key not in OWN_SETTINGS}
    settings = {key: getattr(config, key) for key in ("pack", "batch_size", "device", "threads")}
    settings["env.action_mask"] = config.env.action_mask
    # Weight decay gives SAC's temperature a parameter group of its own.
    settings["whether they have weight decay"] = bool(config.agent.get("weight_decay"))
    settings |= dict(sorted(flatten(shared, "agent.").items()))
    return (*((key, repr(value)) for key, value in settings.items()), *of_agent)


def first_difference(first: Kind, second: Kind) -> str:
    """The name of a setting in which two kinds differ."""
    if isinstance(first, str) or isinstance(second, str):
        return "whether they can be packed"
    mine, theirs = dict(first), dict(second)
    return next(name for name in mine | theirs if mine.get(name) != theirs.get(name))
