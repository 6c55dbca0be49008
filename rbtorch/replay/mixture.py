"""Batches drawn in fixed shares from several buffers."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._checks import number_in, whole_number
from rbtorch._trees import Path, leaves
from rbtorch.replay.batch import Batch, Tagger, joined
from rbtorch.replay.buffer import TorchReplayBuffer
from rbtorch.replay.ids import ids_and_priorities
from rbtorch.replay.storage.leaf import path_name

# The id of a row in a mixture is its id in its buffer, plus this much for each buffer before.
IDS_PER_BUFFER = 2**48


class Mixture:
    """Draws each batch from several buffers, as in `Mixture({online: 0.5, offline: 0.5})`.

    Each buffer draws its part with its own sampler, and the parts follow each other in order. A
    buffer that holds fewer transitions than its part gives them several times, so the shares hold.
    A mixture holds no state: add to the buffers, and save them, as you would without it.

    Args:
        shares: Each buffer, with its share of a batch. The shares are scaled to sum to 1.
    """

    def __init__(self, shares: Mapping[TorchReplayBuffer, float]) -> None:
        if not isinstance(shares, Mapping) or any(
            not isinstance(each, TorchReplayBuffer) for each in shares
        ):
            raise TypeError(f"Mixture takes a dict from buffers to their shares, not {shares!r}")
        self._sources, self._tagger = tuple(shares), Tagger()
        self.shares = shares.values()
        self._check_alike()

    @property
    def buffers(self) -> tuple[TorchReplayBuffer, ...]:
        return self._sources

    @property
    def device(self) -> torch.device:
        return self._sources[0].device

    @property
    def shares(self) -> tuple[float, ...]:
        """One for each of `buffers`. They may be assigned at any time."""
        return self._shares

    @shares.setter
    def shares(self, shares: Iterable[float]) -> None:
        given = [number_in("a share", each, 0, sys.float_info.max) for each in shares]
        if len(given) != len(self._sources):
            raise ValueError(f"{len(self._sources)} buffers need as many shares, not {len(given)}")
        if not any(given):
            raise ValueError("a mixture needs a buffer whose share is above 0")
        self._shares = tuple(each / sum(given) for each in given)

    def _check_alike(self) -> None:
        if len({each.device for each in self.buffers}) > 1:
            raise ValueError("the buffers of a mixture must have the same device")
        if len({each.n_step and each.gamma for each in self.buffers}) > 1:
            raise ValueError(
                "the buffers of a mixture must discount alike: give all of them an n_step, "
                "which may be 1, and the same gamma"
            )

    def __len__(self) -> int:
        return sum(map(len, self.buffers))

    def counts(self, batch_size: int) -> list[int]:
        """Divide a batch among the buffers.

        Args:
            batch_size: The size of the whole batch.

        Returns:
            How many transitions each buffer gives: its share, rounded, and at least 1 unless its
            share is 0.
        """
        batch_size = whole_number("batch_size", batch_size)
        exact = np.array(self.shares) * batch_size
        counts = np.ceil(exact).astype(int)
        if np.count_nonzero(counts) > batch_size:
            raise ValueError(f"a batch of {batch_size} is too small to hold a row of each buffer")
        while counts.sum() > batch_size:
            counts[np.where(counts > 1, counts - exact, -np.inf).argmax()] -= 1
        return counts.tolist()

    def sample(self, batch_size: int) -> Batch:
        """Draw a batch, in which the buffers' parts follow each other in order.

        Args:
            batch_size: How many transitions a batch should have.

        Returns:
            The fields as tensors `[batch_size, ...]`.
        """
        return self._mixed(batch_size, lambda buffer, count: buffer.sample(count))

    def sample_sequences(
        self,
        batch_size: int,
        length: int,
        pad: bool = False,
        *,
        burn_in: int = 0,
        cross_episodes: bool = False,
    ) -> Batch:
        """Draw sequences from each buffer, as `TorchReplayBuffer.sample_sequences` does.

        Args:
            batch_size: The number of sequences.
            length: As for the buffer.
            pad: As for the buffer.
            burn_in: As for the buffer.
            cross_episodes: As for the buffer.

        Returns:
            The fields as tensors `[batch_size, time, ...]`.
        """
        # Only those in use, since a subclass's method may not take them.
        given = {"burn_in": burn_in, "cross_episodes": cross_episodes}
        options: dict[str, Any] = {name: value for name, value in given.items() if value}
        return self._mixed(
            batch_size, lambda each, count: each.sample_sequences(count, length, pad, **options)
        )

    def sources(self, ids: Any) -> Tensor:
        """Tell which buffer each transition came from.

        Args:
            ids: The `ids` of one of this mixture's batches, `[n]`.

        Returns:
            Indices into `buffers`, `[n]`.
        """
        return torch.as_tensor(ids) // IDS_PER_BUFFER

    def update_priorities(self, ids: Any, priorities: Any) -> None:
        """Pass each priority to its transition's buffer, if that buffer's sampler takes priorities.

        Args:
            ids: The `ids` of one of this mixture's batches, `[n]`.
            priorities: Finite values that are not negative, `[n]`.
        """
        if not any(each.sampler.takes_priorities for each in self.buffers):
            raise TypeError("priorities need a Prioritized sampler, and no buffer here has one")
        ids, priorities = ids_and_priorities(ids, priorities)
        sources, own_ids = np.divmod(ids, IDS_PER_BUFFER)
        written = np.array([each.written for each in self.buffers])
        for row in ids[
            (sources != sources % len(written)) | (own_ids >= written[sources % len(written)])
        ]:
            raise ValueError(f"no row of this mixture has id {row}")
        for bad in priorities[~(np.isfinite(priorities) & (priorities >= 0))]:
            raise ValueError(f"a priority is {bad}: it must be finite and not negative")
        for source, buffer in enumerate(self.buffers):
            if buffer.sampler.takes_priorities:
                buffer.update_priorities(own_ids[sources == source], priorities[sources == source])

    def _mixed(self, batch_size: int, draw: Callable[[TorchReplayBuffer, int], Batch]) -> Batch:
        counts = {source: count for source, count in enumerate(self.counts(batch_size)) if count}
        for source in counts:
            if self.buffers[source]._storage is None:  # `len` may have to ask a device.
                raise ValueError(f"buffer {source} of the mixture is empty: add a row to it first")
        self._check_alike()  # A buffer's settings can be assigned.
        parts, offsets = [], []
        for source, missing in counts.items():
            # Without replacement, one draw gives no more transitions than the buffer holds.
            while missing > 0:
                parts.append(part := draw(self.buffers[source], missing))
                offsets.append(source * IDS_PER_BUFFER)
                missing -= len(part._ids) or missing
        batch = joined(_joined(parts, ()).items(), parts, offsets, self.device)
        self._tagger.tag(batch)
        return batch


def _joined(parts: list[Any], path: Path) -> Any:
    """One tree of tensors from like ones, in the dtypes of the first."""
    first = parts[0]
    for other in parts[1:]:
        if _form(other) != _form(first):
            raise ValueError(
                "the buffers of a mixture must have like fields, but one has "
                f"{_describe(first, path)} where another has {_describe(other, path)}"
            )
    if isinstance(first, dict):
        return {key: _joined([part[key] for part in parts], (*path, key)) for key in first}
    if isinstance(first, tuple):
        return tuple(_joined([part[i] for part in parts], (*path, i)) for i in range(len(first)))
    joined = torch.cat(parts)
    if joined.dtype == first.dtype or not first.is_floating_point():
        return joined  # Whole numbers keep the wider type, which loses nothing.
    narrow = joined.to(first.dtype)
    for lost in joined[narrow.isinf() & joined.isfinite()]:
        raise ValueError(
            f"the mixture's first buffer has {_describe(first, path)}, which cannot hold {lost:g}"
        )
    return narrow


def _form(node: Any) -> Any:
    if isinstance(node, Tensor):
        return node.shape[1:], node.is_floating_point(), node.dtype == torch.bool
    return node.keys() if isinstance(node, dict) else len(node)


def _describe(node: Any, path: Path) -> str:
    if isinstance(node, Tensor):
        return f"{path_name(path)!r} as {node.dtype} of shape {tuple(node.shape[1:])}"
    return str([path_name(each) for each, _ in leaves(node, path)])
