"""The half of the buffer that draws batches, and takes their priorities back."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import get_worker_info

from rbtorch._checks import flag, whole_number
from rbtorch.replay.batch import Batch
from rbtorch.replay.devices import download, upload
from rbtorch.replay.hindsight import Hindsight
from rbtorch.replay.ids import as_ids, find_ids, ids_and_priorities, priorities_fit
from rbtorch.replay.listener import tell_of_draw
from rbtorch.replay.reading.episodes import warn_if_unflagged
from rbtorch.replay.reading.on_device import ages_on_device
from rbtorch.replay.reading.reader import Reader
from rbtorch.replay.reading.sequences import checked_burn_in, choose_among, choose_sequences
from rbtorch.replay.storage.memory import free_memory
from rbtorch.replay.storage.tables import PackedTable
from rbtorch.replay.writers.owner import SharedRing
from rbtorch.samplers import Fill, Sampler, Uniform
from rbtorch.samplers.base import still_stored
from rbtorch.samplers.uniform import distinct_ids

_INT64 = np.dtype(np.int64)
# A batch of fewer transitions is drawn without asking whether it fits in memory.
_LARGE_BATCH = 1 << 20


class SampledRing(SharedRing):
    sampler: Sampler
    n_step: int | None
    _hindsight: Hindsight | None
    _lacks_hindsight: bool
    _rng: np.random.Generator
    _worker: Any

    def sample(self, batch_size: int) -> Batch:
        """Draw a batch. It is a copy, which no later call changes.

        Args:
            batch_size: How many transitions to draw. A sampler that never repeats one gives fewer
                while the buffer holds fewer.

        Returns:
            A batch whose fields and attributes start with the axis `[batch_size]`.
        """
        if type(batch_size) is not int or not 0 < batch_size < _LARGE_BATCH:
            batch_size = whole_number("batch_size", batch_size)
            self._require_room("batch_size", batch_size, 1)
        with self.lock:
            if self._inbox is not None:
                self._inbox.take(batch_size)
            reader = self._reader or self._refuse_empty()
            ages, ids = self._draw(batch_size, reader.on_device)
            batch = reader.rows(ids, self._rng)
            if ages is not None:
                batch._weights = self.sampler.weights(self._fill, ages)
            if batch._weights is not None or self.n_step:
                reader.tagger.tag(batch)
            if self.listeners:
                self._tell_of_draw(ids)
            return batch

    def sample_sequences(
        self,
        batch_size: int,
        length: int,
        pad: bool = False,
        *,
        burn_in: int = 0,
        cross_episodes: bool = False,
    ) -> Batch:
        """Draw sequences of consecutive transitions, each from one environment.

        The sampler chooses each sequence's newest transition. `n_step` does not apply.

        Args:
            batch_size: How many sequences to draw.
            length: The steps in each sequence, including the burn-in.
            pad: Allows shorter sequences. Zeros follow them, where `batch.mask` is False.
            burn_in: How many leading steps only warm up a recurrent state. The steps to train
                on start at this index, and there is at least one. A burn-in that the episode's
                start cuts short has zeros before it. It implies `pad`.
            cross_episodes: Lets a sequence run on from one episode into the next. `batch.first`
                is True where an episode starts.

        Returns:
            A batch whose fields, `ids`, `ages`, `mask` and `first` start with the axes
            `[batch_size, length]`. Its `weights` are `[batch_size]`.
        """
        count, length = whole_number("batch_size", batch_size), whole_number("length", length)
        burn_in, cross = checked_burn_in(burn_in, length), flag("cross_episodes", cross_episodes)
        pad = flag("pad", pad) or burn_in > 0
        with self.lock:
            if self._inbox is not None:
                self._inbox.take(count * (length - burn_in))
            reader = self._reader or self._refuse_empty()
            warn_if_unflagged(reader.storage.schema)
            if not pad and length > len(self):
                raise ValueError(
                    f"a sequence of {length} is longer than the {len(self)} rows stored"
                )
            if self._hindsight and cross:
                raise ValueError(
                    "a goal belongs to one episode, so hindsight cannot cross_episodes"
                )
            if self._hindsight and self._hindsight.compute_terminated and not pad:
                raise ValueError("a new goal can end a sequence early, so hindsight needs pad=True")
            self._require_room("batch_size", count, length)
            if pad:
                ages, last = self._draw(count, reader.on_device)
            else:
                last = choose_sequences(
                    reader.walker, count, length, cross, self.sampler, self._draw, self._rng
                )
                ages = self.written - 1 - last
            return self._sequences(reader, ages, last, (length, burn_in, pad, cross))

    def sample_episodes(self, count: int) -> Batch:
        """Draw whole episodes that have ended, padded with zeros to the length of the longest.

        An episode is as likely as the sampler makes its last transition, so by default all are
        equally likely. One that may have lost its start to newer transitions is never drawn.

        Args:
            count: How many episodes to draw. A sampler that never repeats a transition gives fewer
                while the buffer holds fewer.

        Returns:
            A batch whose fields, `ids`, `ages`, `mask` and `first` start with the axes
            `[count, longest]`. Its `weights` are `[count]`.
        """
        count = whole_number("count", count)
        with self.lock:
            if self._inbox is not None:
                self._inbox.take(count)
            reader, fill = self._reader or self._refuse_empty(), self._fill
            warn_if_unflagged(reader.storage.schema)
            if not len(ends := reader.episodes.whole_episodes()):
                raise ValueError(
                    "the buffer holds no whole episode: one must have ended, and the capacity must "
                    "be larger than an episode of every environment"
                )
            self._prepare_to_draw()
            self._require_room("count", count, 1)
            last = choose_among(ends, count, self.sampler, fill, self._rng, count)
            length = reader.episodes.longest(last)
            self._require_room("count", len(last), length)
            batch = self._sequences(reader, fill.written - 1 - last, last, (length, 0, True, False))
            if self._inbox is not None:  # Only now are the lengths known.
                self._inbox.count(int(batch.mask.sum()) - count)
            return batch

    def get(self, ids: Any, *, raw: bool = False) -> Batch:
        """The transitions with these ids, as `sample` would give them, but with their real goals.

        Args:
            ids: Ids of stored transitions, of any shape.
            raw: Gives the fields as they are stored, and so no n-step returns.

        Returns:
            A batch whose fields and attributes start with one axis, which holds all the ids.
        """
        with self.lock:
            reader, ids, fill = self._reader or self._refuse_empty(), as_ids(ids).copy(), self._fill
            for absent in ids[(ids < fill.oldest) | (ids >= fill.written)]:
                raise IndexError(
                    f"row {absent} is not stored: the ids are {fill.oldest} to {fill.written - 1}"
                )
            batch = reader.rows(ids, None, flag("raw", raw))
            reader.tagger.tag(batch)
            return batch

    def sequences_ending_at(
        self, last: np.ndarray, length: int, burn_in: int, cross_episodes: bool
    ) -> Batch:
        """Read padded sequences without sampling or relabelling. For rbtorch's own packages.

        Args:
            last: The id of each sequence's last transition, `[n]`.
            length: As for `sample_sequences`.
            burn_in: As for `sample_sequences`.
            cross_episodes: As for `sample_sequences`.

        Returns:
            The fields as tensors `[n, time, ...]`.
        """
        with self.lock:
            reader = self._reader or self._refuse_empty()
            return reader.sequences(last, length, burn_in, True, cross_episodes, None)

    def update_priorities(self, ids: Any, priorities: Any) -> None:
        """Set priorities. Transitions that were overwritten since are skipped and counted.

        Args:
            ids: `batch.ids`, or any other ids.
            priorities: One for each id, or `[batch]` for the `[batch, length]` ids of sequences.
        """
        with self.lock:
            sampler, fill = self.sampler, self._fill
            if not sampler.takes_priorities:
                raise TypeError(
                    "priorities need a Prioritized sampler, or another that sets "
                    f"takes_priorities, not {sampler!r}"
                )
            if self._is_inherited:
                self._warn_of_fork(3)
            links = self._storage and self._storage.device_links
            if not links:
                _give_priorities(sampler, fill, ids, priorities)
            elif links.is_masked and priorities_fit(ids, priorities):
                # The next draw must read the masks, and one read fetches these too.
                give = partial(_give_priorities, sampler, fill)
                links.fill.defer(give, ids.clone(), priorities.detach().clone())
            else:
                _give_priorities(sampler, fill, *download([ids, priorities]))

    def reseed(self, seed: int | None) -> None:
        """Start the buffer's RNG afresh, as a copy needs to draw batches of its own.

        Args:
            seed: The new seed; None takes one from the operating system.
        """
        with self.lock:
            self._restart_draws(None if seed is None else whole_number("seed", seed, 0))

    def _sequences(self, reader: Reader, ages: Any, last: Any, layout: Any) -> Batch:
        batch = reader.sequences(last, *layout, self._rng)  # type: ignore[call-arg]
        if ages is not None:
            batch._weights = self.sampler.weights(self._fill, ages)
        reader.tagger.tag(batch)
        if self.listeners:
            self._tell_of_draw(last, layout)
        return batch

    def _tell_of_draw(self, ids: Any, layout: tuple[Any, ...] = ()) -> None:
        if self._backlog is None and type(ids) is np.ndarray:
            tell_of_draw(self.listeners, layout, ids)
        else:
            self._backlog_with_room(0).note_draw(layout, ids)

    def _require_room(self, name: str, count: int, length: int) -> None:
        if count * length >= _LARGE_BATCH:
            row_bytes = 16 + sum(leaf.nbytes for leaf in self.filled_storage().schema.leaves)
            what = f"{name}={count}" + (f" with length={length}" if length > 1 else "")
            count = count if self.sampler.replacement else min(count, len(self))
            if (nbytes := count * length * row_bytes) > (free := free_memory())[0]:
                raise MemoryError(
                    f"{what} needs {nbytes / 1e9:,.1f} GB for one batch, "
                    f"and {free[0] / 1e9:.1f} GB are free {free[1]}"
                )

    def _restart_draws(self, seed: Any) -> None:
        self._rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
        self._worker = get_worker_info()
        self.sampler.forget_draws()

    def _prepare_to_draw(self) -> None:
        if (worker := get_worker_info()) is not self._worker and worker is not None:
            # Each worker of a DataLoader, in each epoch, starts with the same copy of the buffer.
            self._restart_draws([self._rng.integers(2**63), worker.seed])
        if self._lacks_hindsight:
            self._lacks_hindsight = False
            warnings.warn(
                "this buffer was saved with hindsight, but a file cannot hold code, so no goal is "
                "relabelled: pass load(path, hindsight=...), or set buffer.hindsight",
                stacklevel=4,
            )

    def _draw(self, batch_size: int, on_device: bool = False) -> tuple[np.ndarray | None, Any]:
        """The ages and ids of a batch. Samplers that give no weights may give no ages."""
        fill, sampler = self._fill, self.sampler
        if self._lacks_hindsight or get_worker_info() is not self._worker:
            self._prepare_to_draw()
        if on_device and fill.waiting and sampler.ignores_data:  # type: ignore[attr-defined]
            return self._draw_without_reading(batch_size)
        written = fill.written
        if type(sampler) is Uniform and not sampler.replacement:
            uniforms = self._rng.random(batch_size if batch_size < fill.size else fill.size)
            return None, distinct_ids(uniforms, fill.size, written)
        return self._ask_sampler(batch_size, written)

    def _draw_without_reading(self, batch_size: int) -> tuple[np.ndarray | None, Tensor]:
        """Draw while only the device knows the count. The size of a full ring needs no read."""
        links = self.filled_storage().device_links
        assert links is not None
        if batch_size <= links.fill.known.size < self.capacity and self.place.has_float64:
            size = links.written - links.oldest
            found = ages_on_device(self.sampler, size, self.capacity, batch_size, self._rng)
            if found is not None:
                return None, links.written - 1 - found
        ages, behind = self._ask_sampler(batch_size, 0)
        return ages, links.written + upload([behind], self.place.device)[0]

    def _ask_sampler(self, batch_size: int, written: int) -> tuple[np.ndarray, np.ndarray]:
        ages = np.asarray(self.sampler.draw(self._fill, batch_size, self._rng))
        if ages.ndim == 1 and ages.dtype.kind in "iu":
            ids = np.empty(len(ages), _INT64)
            if find_ids(ages, self._fill.size, written, ids):
                return ages, ids
        raise self._bad_ages(ages)

    def _bad_ages(self, ages: np.ndarray) -> ValueError:
        return ValueError(
            f"{type(self.sampler).__name__}.draw must return a row of whole-number ages from 0 to "
            f"fill.size - 1, but with {len(self)} rows stored it gave {ages!r}"
        )

    def run_block(
        self,
        steps: int,
        batch_size: int,
        simulate: Callable[[np.ndarray, dict[str, np.ndarray]], dict[str, np.ndarray]],
    ) -> None:
        """Run rounds of `add` and then `sample` in compiled code. For rbtorch's own packages.

        It needs one environment, plain storage in RAM, a sampler that ignores the data, and at
        least `batch_size - 1` stored transitions.

        Args:
            steps: The number of rounds.
            batch_size: How many transitions a batch should have.
            simulate: Takes the sampled ids `[steps, batch_size]` and views of the stored fields,
                and returns the new fields `[steps, ...]`. An id of `written` or more is a
                transition of this block.
        """
        with self.lock:
            for listener in self.listeners:
                listener.catch_up()
            storage, fill = self.filled_storage(), self._fill
            assert isinstance(storage.table, PackedTable)
            ages = self.sampler.draw_block(fill, steps, batch_size, self._rng)
            sizes = np.minimum(fill.size + 1 + np.arange(steps), fill.capacity)
            if ages.dtype.kind not in "iu" or ages.min() < 0 or (ages >= sizes[:, None]).any():
                raise self._bad_ages(ages)
            ids = np.arange(fill.written, fill.written + steps)[:, None] - ages
            fields = simulate(ids, dict(storage.schema.nest(storage.table.views)))
            rows = storage.schema.convert(fields, (steps,))
            storage.extend(rows, None)
            for listener in self.listeners:
                listener.on_block(storage.schema.numbers(rows), ids)


def _give_priorities(sampler: Sampler, fill: Fill, ids: Any, priorities: Any) -> None:
    sampler.update(*still_stored(sampler, fill, *ids_and_priorities(ids, priorities)))
