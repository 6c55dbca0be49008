"""Which keys of a config make a run the run it is. It loads neither Hydra nor torch."""

from collections.abc import Mapping
from typing import Any

#: Keys that may differ when a run is continued: they change how it is run, not what it learns.
#: One that ends in a dot stands for its whole section.
FREE_ON_RESUME = (
    "steps",
    "device",
    "threads",
    "compiled",
    "env.parallel",
    "buffer.memmap_dir",
    "buffer.storage_device",
    "eval.",
    "monitor.frozen_every",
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
CHANGEABLE_ON_RESUME = ("buffer.capacity", "sampler.", "offline.data", "offline.share")
#: Keys that the first release lacked, each with the value that means what a config without it
#: meant. At that value a key counts as absent, so that adding one changes no run's identity.
LATER_KEYS: dict[str, Any] = {
    "agent.critic_options": None,
    "agent.critics": 2,
    "agent.network.batch_norm": False,
    "agent.network.dropout": 0.0,
    "agent.network.layer_norm": False,
    "agent.optimiser": "adam",
    "agent.reset_every": None,
    "agent.weight_decay": 0.0,
    "buffer.hindsight": None,
    "env.action_mask": False,
    "env.normalize": False,
    "env.vector": "copies",
    "init_from": None,
    "offline.data": None,
    "sampler.half_life_share": None,
}
#: Keys that count only while another is set.
_NEEDS = {"buffer.hindsight_share": "buffer.hindsight", "offline.share": "offline.data"}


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
