"""rbtorch's buffer and monitor inside Stable-Baselines3. Saved models name this module."""

try:
    import stable_baselines3  # noqa: F401
except ImportError as error:
    raise ImportError('this needs Stable-Baselines3: pip install ".[sb3]"') from error

from rbtorch.integrations.sb3.buffer import ReplayBuffer
from rbtorch.integrations.sb3.callback import MonitorCallback
from rbtorch.integrations.sb3.prioritized import PrioritizedDQN, PrioritizedSAC, PrioritizedTD3

__all__ = ["MonitorCallback", "PrioritizedDQN", "PrioritizedSAC", "PrioritizedTD3", "ReplayBuffer"]
