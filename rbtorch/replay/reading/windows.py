"""n-step returns within episodes."""

import re
import warnings

import numpy as np
import torch
from torch import Tensor

from rbtorch._jit import kernel
from rbtorch.replay.devices import along, upload
from rbtorch.replay.reading.episodes import end_flags
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema

_OTHER_END_FLAGS = re.compile(r"(is_)?(terminals?|terminations?|terminate|term|dones|last)", re.I)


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
                f"but the transition has {list(schema.structure)}"
            )
        if "discount" in schema.structure:
            raise ValueError("with n_step the buffer computes the field 'discount': rename yours")
        for leaf in (schema.leaves[index] for index in self._rewards):
            if "float" not in leaf.dtype_name:
                raise ValueError(f"n_step needs {leaf.name!r} as floats, not {leaf.dtype_name}")
        if not {"terminated", "done"} & set(schema.structure):
            for name in filter(_OTHER_END_FLAGS.fullmatch, map(str, schema.structure)):
                warnings.warn(
                    f"n-step windows neither stop at {name!r} nor take it from their last step: "
                    "if it marks the end of an episode, call it 'terminated'",
                    stacklevel=2,
                )
        self.length = length
        self._on_device: list[Tensor] = []
        self._discounts = gamma ** np.arange(length + 1)
        self._from_last_row = tuple({*self._flags, *ahead})
        reward = schema.leaves[self._rewards[0]]
        # A column beside a column of rewards, or the two would broadcast to a square.
        self._batch_discounts = self._discounts.astype(
            np.float64 if reward.dtype == np.float64 else np.float32
        ).reshape((-1, 1) if reward.shape == (1,) else -1)

    def gather(
        self,
        storage: Storage,
        ids: np.ndarray,
        rows: np.ndarray,
        steps: np.ndarray,
        changed: dict[int, np.ndarray],
    ) -> list[Tensor]:
        """The leaves of windows from `ids` over the first `steps` of `rows`, and their discounts.

        `changed` has values that replace the stored ones of some leaves, for each of `rows`.
        """
        leaves, last = storage.schema.leaves, (np.arange(len(rows)), steps - 1) if changed else None
        last_rows = rows[:, -1].copy() if last is None else rows[last]
        tensors = storage.gather_rows(ids, self._from_last_row, last_rows)
        for index, values in changed.items():
            late = index in self._from_last_row
            tensors[index] = leaves[index].tensor(values[last] if late else values[:, 0])
        for index in self._rewards:
            leaf = leaves[index]
            rewards = changed[index] if index in changed else storage.numbers(index, rows)
            if rewards.dtype == np.float16:  # Which kernels cannot read.
                rewards = rewards.astype(np.float32)
            returns = np.empty((len(rows), *leaf.shape), rewards.dtype)
            _sum_rewards(rewards.ravel(), steps, self._discounts, returns.ravel())
            tensors[index] = leaf.tensor(returns)
        return [*tensors, torch.from_numpy(self._batch_discounts.take(steps, 0))]

    def gather_on_device(self, storage: Storage, rows: Tensor, steps: Tensor) -> list[Tensor]:
        if not self._on_device:
            powers = self._discounts[:-1].astype(float if storage.place.has_float64 else np.float32)
            self._on_device = upload([powers, self._batch_discounts], rows.device)
        discounts, batch_discounts = self._on_device
        tensors = storage.gather_rows(rows[:, 0], self._from_last_row, rows[:, -1])
        is_inside = torch.arange(self.length, device=rows.device) < steps[:, None]
        for index in self._rewards:
            rewards = storage.gather(index, rows)
            terms = torch.where(along(is_inside, rewards), rewards, 0)
            tensors[index] = (terms * along(discounts[None], terms)).sum(1).to(rewards.dtype)
        return [*tensors, batch_discounts[steps]]


@kernel(allocates=False)
def _sum_rewards(
    rewards: np.ndarray, steps: np.ndarray, discounts: np.ndarray, returns: np.ndarray
) -> None:
    """`rewards` is `[window, step, part]` and `returns` is `[window, part]`, both flattened."""
    length, parts = len(discounts) - 1, len(returns) // max(len(steps), 1)
    for window in range(len(steps)):
        for part in range(parts):
            total = 0.0
            for step in range(steps[window]):
                total += discounts[step] * rewards[(window * length + step) * parts + part]
            returns[window * parts + part] = total
