"""The part of each stored reward that its real goal does not explain, such as a crash penalty."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rbtorch._state import chunks
from rbtorch.replay.goal_functions import Batched
from rbtorch.replay.storage.ring import Storage

_BATCHES_CHECKED, _ROWS_CHECKED = 3, 64
#: The relative rounding error of the dtypes in which it can move a goal across a threshold.
_COARSE_ROUNDING = {"float16": 2.0**-10, "bfloat16": 2.0**-7}
#: Counted for each transition of a block, so that its infos stay small too.
_SMALLEST_ROW_BYTES = 1024


class UnexplainedRewards:
    """Works it out once for each transition, in blocks, when a new one is first sampled."""

    def __init__(
        self,
        storage: Storage,
        leaves: list[int],
        reward_for: Batched,
        infos: Callable[[np.ndarray], list[Any]],
    ) -> None:
        self._storage, self._leaves, self._reward_for = storage, leaves, reward_for
        self._infos = infos
        achieved, _, desired, self._reward = (storage.schema.leaves[each] for each in leaves)
        goals = (_COARSE_ROUNDING.get(each.dtype_name, 0) for each in (achieved, desired))
        self._goal_rounding = max(goals)
        self._reward_rounding = _COARSE_ROUNDING.get(self._reward.dtype_name, 1e-6)
        self._row_bytes = max(achieved.nbytes, _SMALLEST_ROW_BYTES)
        self._checks_left, self._has_real_rewards = _BATCHES_CHECKED, True
        #: By slot. It is None while the goals explain every reward, as in most tasks.
        self._table: np.ndarray | None = None
        self._known_below = 0
        self._changed: set[int] = set()

    def add_to(self, rewards: np.ndarray, ids: np.ndarray) -> np.ndarray:
        if self._checks_left:
            self._check()
        if not self._has_real_rewards:
            return rewards
        fill = self._storage.fill
        if self._changed or (self._known_below < fill.written and ids.max() >= self._known_below):
            changed = np.array([each for each in self._changed if each >= fill.oldest], np.int64)
            new = np.arange(max(self._known_below, fill.oldest), fill.written)
            unknown = np.concatenate((changed, new))
            for block in chunks(0, len(unknown), self._row_bytes):
                self._work_out(unknown[block])
            self._known_below, self._changed = fill.written, set()
        if self._table is None:
            return rewards
        rest = self._table.take(ids % fill.capacity, 0)
        return rewards.reshape(rest.shape) + rest

    def forget(self, ids: np.ndarray) -> None:
        """These transitions were overwritten by `update`."""
        self._changed.update(ids[ids < self._known_below].tolist())

    def _work_out(self, ids: np.ndarray) -> None:
        achieved, old_goals, goals, stored = (self._storage.numbers(i, ids) for i in self._leaves)
        stored, infos = stored.astype(np.float64), self._infos(ids)
        rest = stored - self._reward_for(achieved, goals, infos).reshape(stored.shape)
        rounding = self._reward_rounding * abs(stored)
        is_unexplained = abs(rest) > rounding
        for pair in self._other_readings(achieved, goals, old_goals):
            if is_unexplained.any():
                reading = self._reward_for(*pair, infos).reshape(stored.shape)
                is_unexplained &= abs(stored - reading) > rounding
        capacity = self._storage.fill.capacity
        if self._table is None and is_unexplained.any():
            dtype = np.float64 if self._reward.dtype == np.float64 else np.float32
            self._table = np.zeros((capacity, *self._reward.shape), dtype)
        if self._table is not None:
            self._table[ids % capacity] = np.where(is_unexplained, rest, 0)

    def _other_readings(
        self, achieved: np.ndarray, goals: np.ndarray, old_goals: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Other pairs of achieved and desired goals that a stored reward may have come from."""
        pairs = [(achieved, old_goals)] if np.count_nonzero(old_goals != goals) else []
        if self._goal_rounding:
            first, second = achieved.astype(np.float32), goals.astype(np.float32)
            error = self._goal_rounding * np.maximum(abs(first), abs(second))
            pairs += [(first + way * error * np.sign(second - first), second) for way in (1, -1)]
        return pairs

    def _check(self) -> None:
        """Warn if `compute_reward` gives few of the stored rewards for the real goals."""
        self._checks_left -= 1
        fill = self._storage.fill
        ids = np.unique(np.linspace(fill.oldest, fill.written - 1, _ROWS_CHECKED).astype(np.int64))
        achieved, _, goals, stored = (self._storage.numbers(leaf, ids) for leaf in self._leaves)
        computed = self._reward_for(achieved, goals, self._infos(ids)).reshape(stored.shape)
        if np.isclose(computed, stored, rtol=0.02, atol=1e-3).mean() >= 0.5:
            return
        self._checks_left = 0
        self._has_real_rewards = len(np.unique(stored)) > 1 or len(np.unique(computed)) == 1
        outcome = (
            "The difference is kept under each new goal, which is right for a cost that does not "
            "depend on the goal. If a wrapper scales the reward, compute_reward must do so too"
            if self._has_real_rewards
            else "The stored ones are all equal, so they are taken for placeholders and replaced"
        )
        warnings.warn(
            f"compute_reward does not give the stored rewards for the real goals. {outcome}",
            stacklevel=2,
        )
