"""n-step returns within episodes."""

import math

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch.replay.episodes import Episodes, end_flags
from rbtorch.replay.schema import Schema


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
        self._length = length
        self._discounts = gamma ** np.arange(length + 1)
        self._from_last_row = {*self._flags, *ahead}

    def gather(self, episodes: Episodes, ids: np.ndarray) -> tuple[list[Tensor], np.ndarray]:
        """The leaves of the windows that start at `ids` and then their discounts; their lengths."""
        rows, steps = episodes.walk(ids, self._length, forward=True)
        storage, last_rows = episodes.storage, rows[:, -1]
        tensors = []
        for index, leaf in enumerate(storage.schema.leaves):
            if index in self._rewards:
                rewards = leaf.to_numbers(storage.read(index, rows)).astype(np.float64)
                returns = _returns(
                    rewards.reshape(*rows.shape, math.prod(leaf.shape)), steps, self._discounts
                )
                tensor = torch.from_numpy(returns.reshape(len(ids), *leaf.shape))
                tensors.append(tensor.to(getattr(torch, leaf.dtype_name)))
            else:
                source = last_rows if index in self._from_last_row else ids
                tensors.append(storage.gather(index, source))
        reward = tensors[self._rewards[0]]
        # A column beside a column of rewards, or the two would broadcast to a square.
        discounts = self._discounts[steps[:, None] if reward.shape[1:] == (1,) else steps]
        dtype = torch.promote_types(reward.dtype, torch.float32)
        return [*tensors, torch.from_numpy(discounts).to(dtype)], steps


@kernel()
def _returns(rewards: np.ndarray, steps: np.ndarray, discounts: np.ndarray) -> np.ndarray:
    returns = np.zeros((len(rewards), rewards.shape[2]))
    for window in range(len(rewards)):
        for step in range(steps[window]):
            for part in range(rewards.shape[2]):
                returns[window, part] += discounts[step] * rewards[window, step, part]
    return returns
