"""n-step returns within episodes."""

import math

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch.replay.episodes import end_flags
from rbtorch.replay.schema import Schema
from rbtorch.replay.storage import Storage


class NStep:
    """Windows of up to `length` steps, cut at an episode's end and at the write head."""

    def __init__(self, schema: Schema, length: int, gamma: float) -> None:
        self._flags, self._rewards = end_flags(schema), schema.under("reward")
        ahead = [
            i for i, leaf in enumerate(schema.leaves) if "next" in str(leaf.path[0]).split("_")
        ]
        if not (self._rewards and self._flags and ahead):
            raise ValueError(
                "n_step needs the fields 'reward', 'next_obs', 'terminated' and 'truncated', "
                f"but the row has {list(schema.structure)}"
            )
        if "discount" in schema.structure:
            raise ValueError("with n_step the buffer computes the field 'discount': rename yours")
        for leaf in (schema.leaves[index] for index in self._rewards):
            if "float" not in leaf.dtype_name:
                raise ValueError(f"n_step needs {leaf.name!r} as floats, not {leaf.dtype_name}")
        self.length = length
        self._discounts = gamma ** np.arange(length + 1)
        self._from_last_row = tuple({*self._flags, *ahead})
        reward = schema.leaves[self._rewards[0]]
        # A column beside a column of rewards, or the two would broadcast to a square.
        self._batch_discounts = self._discounts.astype(
            np.float64 if reward.dtype == np.float64 else np.float32
        ).reshape((-1, 1) if reward.shape == (1,) else -1)

    def gather(
        self, storage: Storage, rows: np.ndarray, steps: np.ndarray, changed: dict[int, np.ndarray]
    ) -> list[Tensor]:
        """The leaves of windows over the first `steps` of `rows`, and then their discounts.

        `changed` has values that replace the stored ones of some leaves, for each of `rows`.
        """
        leaves, last = storage.schema.leaves, (np.arange(len(rows)), steps - 1) if changed else None
        last_rows = rows[:, -1].copy() if last is None else rows[last]
        tensors = storage.gather_rows(rows[:, 0], self._from_last_row, last_rows)
        for index, values in changed.items():
            late = index in self._from_last_row
            tensors[index] = leaves[index].tensor(values[last] if late else values[:, 0])
        for index in self._rewards:
            leaf = leaves[index]
            rewards = (
                changed[index] if index in changed else leaf.to_numbers(storage.read(index, rows))
            )
            flat = rewards.astype(np.float64).reshape(*rows.shape, math.prod(leaf.shape))
            returns = _returns(flat, steps, self._discounts)
            tensors[index] = leaf.tensor(returns.reshape(len(rows), *leaf.shape))
        return [*tensors, torch.from_numpy(self._batch_discounts.take(steps, 0))]


@kernel()
def _returns(rewards: np.ndarray, steps: np.ndarray, discounts: np.ndarray) -> np.ndarray:
    returns = np.zeros((len(rewards), rewards.shape[2]))
    for window in range(len(rewards)):
        for step in range(steps[window]):
            for part in range(rewards.shape[2]):
                returns[window, part] += discounts[step] * rewards[window, step, part]
    return returns
