"""Runs of consecutive rows within one episode: n-step returns and sequences."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numba import njit
from torch import Tensor

from rbtorch._state import chunks
from rbtorch.replay.schema import Schema
from rbtorch.replay.storage import Storage
from rbtorch.replay.streams import NO_ROW

END_FLAGS = ("terminated", "truncated", "done")
# How many batches the sampler may draw before the whole sequences are searched for directly.
SEQUENCE_ATTEMPTS = 32


def end_flags(schema: Schema) -> list[int]:
    """The leaves that mark the last row of an episode."""
    flags = [index for name in END_FLAGS for index in schema.under(name)]
    for leaf in (schema.leaves[index] for index in flags):
        if leaf.shape not in ((), (1,)):
            raise ValueError(f"field {leaf.name!r} must be one flag a row, not shape {leaf.shape}")
    return flags


def episode_ends(storage: Storage, flags: list[int], ids: np.ndarray) -> np.ndarray:
    ends = np.zeros(ids.shape, bool)
    for flag in flags:
        ends |= storage.read(flag, ids).reshape(ids.shape) != 0
    return ends


class NStep:
    """Windows of up to `length` steps, cut at an episode's end and at the write head."""

    def __init__(self, schema: Schema, length: int, gamma: float) -> None:
        self._flags, self._rewards = end_flags(schema), schema.under("reward")
        if not self._rewards or not self._flags:
            raise ValueError(
                "n_step needs the fields 'reward', 'terminated' and 'truncated', "
                f"but the row has {list(schema.structure)}"
            )
        if "discount" in schema.structure:
            raise ValueError("with n_step the buffer computes the field 'discount': rename yours")
        for leaf in (schema.leaves[index] for index in self._rewards):
            if "float" not in leaf.dtype_name:
                raise ValueError(f"n_step needs {leaf.name!r} as floats, not {leaf.dtype_name}")
        self._length = length
        self._discounts = gamma ** np.arange(length + 1)
        ahead = [i for i, leaf in enumerate(schema.leaves) if str(leaf.path[0]).startswith("next_")]
        self._from_last_row = {*self._flags, *ahead}

    def gather(self, storage: Storage, ids: np.ndarray) -> tuple[list[Tensor], np.ndarray]:
        """The leaves of the windows that start at `ids` and then their discounts; their lengths."""
        rows = storage.streams.walk(ids, self._length, forward=True)
        steps, last_rows = _cut(rows, episode_ends(storage, self._flags, rows))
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
        discounts = torch.from_numpy(self._discounts[steps]).to(tensors[self._rewards[0]].dtype)
        return [*tensors, discounts], steps


@njit(cache=True)
def _cut(rows: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many of each window's rows lie in its first episode, and the last of them."""
    steps, last_rows = np.ones(len(rows), np.int64), rows[:, 0].copy()
    for window in range(len(rows)):
        for step in range(1, rows.shape[1]):
            if ends[window, step - 1] or rows[window, step] == NO_ROW:
                break
            steps[window], last_rows[window] = step + 1, rows[window, step]
    return steps, last_rows


@njit(cache=True)
def _returns(rewards: np.ndarray, steps: np.ndarray, discounts: np.ndarray) -> np.ndarray:
    returns = np.zeros((len(rewards), rewards.shape[2]))
    for window in range(len(rewards)):
        for step in range(steps[window]):
            for part in range(rewards.shape[2]):
                returns[window, part] += discounts[step] * rewards[window, step, part]
    return returns


def choose_sequences(
    storage: Storage,
    count: int,
    length: int,
    draw: Callable[[], np.ndarray],
    replacement: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """The ids, `[count, length]`, of whole sequences whose newest rows come from `draw`."""
    flags = end_flags(storage.schema)

    def whole(last_rows: np.ndarray) -> np.ndarray:
        rows = storage.streams.walk(last_rows, length, forward=False)[:, 1:]
        broken = (rows == NO_ROW) | episode_ends(storage, flags, rows)
        return last_rows[~broken.any(axis=1)]

    chosen = np.empty(0, np.int64)
    for _ in range(SEQUENCE_ATTEMPTS):
        found = whole(draw())
        if not replacement:
            found = found[~np.isin(found, chosen)]
        if len(chosen) + len(found) > count:
            # Some samplers order a batch by age, so its first rows are no fair share of it.
            found = rng.permutation(found)[: count - len(chosen)]
        chosen = np.concatenate([chosen, found])
        if len(chosen) == count:
            break
    else:
        pieces = chunks(storage.fill.oldest, storage.fill.written, 8 * length)
        found = np.concatenate([whole(np.arange(rows.start, rows.stop)) for rows in pieces])
        if not len(found):
            raise ValueError(f"no episode in the buffer has {length} consecutive rows yet")
        if not replacement:
            found = np.setdiff1d(found, chosen)
        missing = count - len(chosen) if replacement else min(count - len(chosen), len(found))
        chosen = np.concatenate([chosen, rng.choice(found, missing, replace=replacement)])
    return storage.streams.walk(chosen, length, forward=False)[:, ::-1].copy()
