"""Which keys of a config make a run the run it is, and how to compare their values.

It loads neither Hydra nor torch.
"""

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

#: Keys that may differ when a run is continued: they change how it is run, not what it learns.
#: One that ends in a dot stands for its whole section.
FREE_ON_RESUME = (
    "steps",
    "device",
    "threads",
    "compiled",
    "env.parallel",
    "actors.engine",
    "buffer.compress",
    "buffer.memmap_dir",
    "buffer.storage_device",
    "eval.",
    "monitor.frozen_every",
    "monitor.ignore",
    "wandb.",
    "tensorboard",
    "log_every",
    "checkpoint_every",
    "report",
    "pack",
    "resume",
    "import_paths",
)
#: Keys that change what is learnt, and may differ all the same if `resume=` asks for it.
CHANGEABLE_ON_RESUME = (
    "actors.sync_every",
    "buffer.capacity",
    "sampler.",
    "offline.data",
    "offline.share",
)
#: Keys that decide how a run is scored. Scores by different rules are never pooled or ranked.
SCORING = ("eval.episodes", "eval.max_steps", "eval.wrappers")
#: Keys that the first release lacked, each with the value that means what a config without it
#: meant. At that value a key counts as absent, so that adding one changes no run's identity.
LATER_KEYS: dict[str, Any] = {
    "actors.count": 0,
    "agent.critic_options": None,
    "agent.critics": None,
    "agent.network.batch_norm": False,
    "agent.network.dropout": 0.0,
    "agent.network.layer_norm": False,
    "agent.optimiser": None,
    "agent.reset_every": None,
    "agent.weight_decay": None,
    "buffer.hindsight": None,
    "env.action_mask": False,
    "env.normalize": False,
    "env.vector": "copies",
    "init_from": None,
    "offline.data": None,
    "sampler.half_life_share": None,
}
#: Keys that count only while another is set.
_NEEDS = {
    "actors.sync_every": "actors.count",
    "buffer.hindsight_share": "buffer.hindsight",
    "offline.share": "offline.data",
}
_WORDS = {"true": True, "false": False, "null": None, "none": None}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}."""
    flat = {}
    for name, value in tree.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def is_among(key: str, keys: tuple[str, ...]) -> bool:
    return any(key.startswith(each) if each.endswith(".") else key == each for each in keys)


def settings_that_matter(tree: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide what a run learns, by dotted key."""
    settings = flatten(tree)
    return {
        key: value
        for key, value in settings.items()
        if not is_among(key, FREE_ON_RESUME)
        and not (key in LATER_KEYS and value == LATER_KEYS[key])
        and (key not in _NEEDS or settings.get(_NEEDS[key]))
    }


def unquoted(value: Any) -> Any:
    """The number, flag or null that a text spells, in lists and dicts too. The rest stays."""
    if isinstance(value, list):
        return [unquoted(each) for each in value]
    if isinstance(value, dict):
        return {name: unquoted(each) for name, each in value.items()}
    if not isinstance(value, str):
        return value
    text = value.strip().lower().replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"(?<=\d)(_(?=\d)|\s(?=\d{3}\b))", "", text)
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return _WORDS.get(text, value)


def comparable(value: Any) -> Hashable:
    """Equal for all spellings of a value, such as 2e3, 2000 and "2000"."""
    value = unquoted(value)
    if isinstance(value, Mapping):
        return frozenset((name, comparable(each)) for name, each in value.items())
    return tuple(map(comparable, value)) if isinstance(value, list) else value


def by_key(overrides: Iterable[str]) -> dict[str, str]:
    """Each override under its key."""
    return {each.partition("=")[0].lstrip("+"): each for each in overrides}


def label(key: str, overrides: Mapping[str, str], tree: Any) -> str:
    """A job's value of a key or a config group: as it was typed, or else as its config has it."""
    if key in overrides:
        return overrides[key].partition("=")[2]
    for name in key.split("."):
        tree = tree.get(name, "default") if isinstance(tree, Mapping) else "default"
    if isinstance(tree, Mapping):
        return tree.get("id") or str(tree.get("_target_", "default")).rpartition(".")[2].lower()
    return tree if isinstance(tree, str) else json.dumps(tree, separators=(",", ":"), default=str)
