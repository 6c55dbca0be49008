"""Training runs: compose a config, train, and load the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbtorch.training.config.compose import load_config
    from rbtorch.training.entry_point import train
    from rbtorch.training.policies.loading import evaluate, load_policy

__all__ = ["evaluate", "load_config", "load_policy", "train"]

_HOMES = {"load_config": "config.compose", "train": "entry_point"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a mistyped key is reported without waiting for torch.
    if name in __all__:
        return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'policies.loading')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
