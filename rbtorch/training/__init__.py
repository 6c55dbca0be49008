"""Training runs: compose a config, train, and load the result."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbtorch.training.compose import load_config
    from rbtorch.training.evaluation import evaluate, load_policy
    from rbtorch.training.start import train

__all__ = ["evaluate", "load_config", "load_policy", "train"]

_HOMES = {
    "evaluate": "evaluation",
    "load_config": "compose",
    "load_policy": "evaluation",
    "train": "start",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a mistyped key is reported without waiting for torch.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
