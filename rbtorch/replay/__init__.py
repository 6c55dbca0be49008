"""The replay buffer, its batches, and the ways to read it."""

from rbtorch.replay.batch import Batch
from rbtorch.replay.buffer import TorchReplayBuffer
from rbtorch.replay.hindsight import Hindsight
from rbtorch.replay.mixture import Mixture
from rbtorch.replay.prefetching import prefetch
from rbtorch.replay.writers.writer import Writer

__all__ = ["Batch", "Hindsight", "Mixture", "TorchReplayBuffer", "Writer", "prefetch"]
