"""A replay buffer for PyTorch that shows what replay does to your data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rbtorch import samplers, theory
    from rbtorch.diagnostics import Finding, ReplayMonitor, check_buffer
    from rbtorch.replay import Batch, Hindsight, Mixture, TorchReplayBuffer, prefetch

__version__ = "0.3.0"

__all__ = [
    "Batch",
    "Finding",
    "Hindsight",
    "Mixture",
    "ReplayMonitor",
    "TorchReplayBuffer",
    "check_buffer",
    "prefetch",
    "samplers",
    "theory",
]

_HOMES = dict.fromkeys(["Batch", "Hindsight", "Mixture", "TorchReplayBuffer", "prefetch"], "replay")
_HOMES |= dict.fromkeys(["Finding", "ReplayMonitor", "check_buffer"], "diagnostics")


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `rbtorch --help` does not wait for torch.
    if name in _HOMES:
        return getattr(import_module(f"rbtorch.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"rbtorch.{name}")
    raise AttributeError(f"module 'rbtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
