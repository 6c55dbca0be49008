"""The replay buffer and its batches."""

from rbtorch.replay.batch import Batch
from rbtorch.replay.buffer import TorchReplayBuffer

__all__ = ["Batch", "TorchReplayBuffer"]
