"""The replay buffer, its batches, and the ways to read it."""

from rbtorch.replay.batch import Batch
from rbtorch.replay.buffer import TorchReplayBuffer
from rbtorch.replay.hindsight import Hindsight
from rbtorch.replay.mixture import Mixture
from rbtorch.replay.prefetching import prefetch

__all__ = ["Batch", "Hindsight", "Mixture", "TorchReplayBuffer", "prefetch"]
