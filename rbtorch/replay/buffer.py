"""The replay buffer."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, Self

import numpy as np
from torch.utils.data import get_worker_info

from rbtorch._checks import flag, number_in, whole_number
from rbtorch._files import StrPath, damage_named
from rbtorch._state import open_state, save_state
from rbtorch.replay import minari_data
from rbtorch.replay.batch import Batch
from rbtorch.replay.devices import Device, usable_device
from rbtorch.replay.hindsight import Hindsight
from rbtorch.replay.ids import as_ids, find_ids, ids_and_priorities
from rbtorch.replay.reading.reader import Reader
from rbtorch.replay.reading.sequences import checked_burn_in, choose_sequences
from rbtorch.replay.reading.windows import NStep
from rbtorch.replay.storage import saving
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import PackedTable, choose_place
from rbtorch.replay.writing import Ring
from rbtorch.samplers import Fill, Sampler, Uniform
from rbtorch.samplers.base import still_stored
from rbtorch.samplers.uniform import distinct_ids

_INT64 = np.dtype(np.int64)


class TorchReplayBuffer(Ring):
    """A first-in, first-out ring of rows, whose named fields are learnt from the first one.

    Args:
        capacity: How many rows it keeps, over all environments.
        sampler: Chooses the rows of each batch; `samplers.Uniform()` by default.
        seed: Seeds the buffer's own random stream.
        device: Where batches arrive.
        storage_device: Where rows are kept; `device` by default.
        num_envs: If given, every field of `add` is led by an axis of this length.
        n_step: Makes each sampled row a window of up to this many steps, with a "discount".
        gamma: The discount of n-step returns.
        dtypes: The dtype to store for some fields, such as `{"obs": torch.float16}`.
        deduplicate: Stores an observation once, not as both "next_obs" and the next "obs".
        frame_stack: With `deduplicate`, the length of the first axis of stacked observations.
        memmap_dir: Keeps the rows in temporary files in this folder instead of in RAM.
        hindsight: Relabels the goals of sampled rows.
    """

    def __init__(
        self,
        capacity: int,
        *,
        sampler: Sampler | None = None,
        seed: int | None = None,
        device: Device = "cpu",
        storage_device: Device | None = None,
        num_envs: int | None = None,
        n_step: int | None = None,
        gamma: float = 0.99,
        dtypes: Mapping[str, Any] | None = None,
        deduplicate: bool = False,
        frame_stack: int = 1,
        memmap_dir: StrPath | None = None,
        hindsight: Hindsight | None = None,
    ) -> None:
        self.device = usable_device(device)
        super().__init__(
            capacity, num_envs, dtypes, choose_place(self.device, storage_device, memmap_dir)
        )
        self.n_step = None if n_step is None else whole_number("n_step", n_step)
        self.gamma = number_in("gamma", gamma, 0, 1)
        self.sampler = Uniform() if sampler is None else sampler
        self.deduplicate = flag("deduplicate", deduplicate)
        self._frame_stack = whole_number("frame_stack", frame_stack)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._worker = get_worker_info()
        if not isinstance(self.sampler, Sampler):
            raise TypeError(f"sampler must be a Sampler such as Uniform(), not {sampler!r}")
        if self._frame_stack > 1 and not deduplicate:
            raise ValueError("frame_stack says how to deduplicate: it needs deduplicate=True")

        self._reader: Reader | None = None
        self.hindsight = hindsight
        self.sampler.bind(self._fill)

    def __repr__(self) -> str:
        return f"<TorchReplayBuffer of {len(self):,} / {self.capacity:,} rows, {self.sampler!r}>"

    @property
    def generator(self) -> np.random.Generator:
        """The buffer's random stream, for a caller that saves its state but not the rows."""
        return self._rng

    @property
    def hindsight(self) -> Hindsight | None:
        """How the goals of sampled rows are relabelled. It may be changed at any time."""
        return self._hindsight

    @hindsight.setter
    def hindsight(self, hindsight: Hindsight | None) -> None:
        if not isinstance(hindsight, Hindsight | None):
            raise TypeError(f"hindsight must be a Hindsight(compute_reward), not {hindsight!r}")
        with self.lock:
            if self._reader is not None:
                self._reader.relabel_with(hindsight)
            self._hindsight, self._lacks_hindsight = hindsight, False

    def sample(self, batch_size: int) -> Batch:
        """Draw a batch. It is a copy, which no later call changes."""
        if type(batch_size) is not int or batch_size < 1:
            batch_size = whole_number("batch_size", batch_size)
        with self.lock:
            reader = self._reader or self._refuse_empty()
            ages, ids = self._draw(batch_size)
            batch = reader.rows(ids, self._rng)
            if ages is not None:
                batch._weights = self.sampler.weights(self._fill, ages)
            if batch._weights is not None or self.n_step:
                reader.tagger.tag(batch)
            for listener in self.listeners:
                listener.on_batch(ids)
            return batch

    def sample_sequences(
        self, batch_size: int, length: int, pad: bool = False, *, burn_in: int = 0
    ) -> Batch:
        """Draw sequences of consecutive transitions, each within one episode.

        The sampler chooses each sequence's newest transition. `n_step` does not apply.

        Args:
            batch_size: How many sequences to draw.
            length: The steps in each sequence, including the burn-in.
            pad: Allows shorter sequences. Zeros follow them, where `batch.mask` is False.
            burn_in: How many leading steps only warm up a recurrent state. The steps to train
                on start at this index, and there is at least one. A burn-in that the episode's
                start cuts short has zeros before it. It implies `pad`.

        Returns:
            A batch whose fields, `ids`, `ages` and `mask` start with the axes
            `[batch_size, length]`. Its `weights` are `[batch_size]`.
        """
        count, length = whole_number("batch_size", batch_size), whole_number("length", length)
        burn_in = checked_burn_in(burn_in, length)
        pad = flag("pad", pad) or burn_in > 0
        with self.lock:
            reader = self._reader or self._refuse_empty()
            reader.episodes.warn_if_unflagged()
            if pad:
                last = self._draw(count)[1]
            elif length > len(self):
                raise ValueError(
                    f"a sequence of {length} is longer than the {len(self)} rows stored"
                )
            elif self._hindsight and self._hindsight.compute_terminated:
                raise ValueError("a new goal can end a sequence early, so hindsight needs pad=True")
            else:
                last = choose_sequences(
                    reader.episodes, count, length, self.sampler, self._draw, self._rng
                )
            batch = reader.sequences(last, length, pad, burn_in, self._rng)
            batch._weights = self.sampler.weights(self._fill, self.written - 1 - last)
            reader.tagger.tag(batch)
            for listener in self.listeners:
                listener.on_batch(last)
            return batch

    def get(self, ids: Any) -> Batch:
        """The rows with these ids, as `sample` would give them, but with no draw or new goal."""
        with self.lock:
            reader, ids, fill = self._reader or self._refuse_empty(), as_ids(ids).copy(), self._fill
            for absent in ids[(ids < fill.oldest) | (ids >= fill.written)]:
                raise IndexError(
                    f"row {absent} is not stored: the ids are {fill.oldest} to {fill.written - 1}"
                )
            batch = reader.rows(ids, None)
            reader.tagger.tag(batch)
            return batch

    def update_priorities(self, ids: Any, priorities: Any) -> None:
        """Set priorities. Transitions that were overwritten since are skipped and counted.

        Args:
            ids: `batch.ids`, or any other ids.
            priorities: One for each id, or `[batch]` for the `[batch, length]` ids of sequences.
        """
        ids, priorities = ids_and_priorities(ids, priorities)
        with self.lock:
            sampler = self.sampler
            if not sampler.takes_priorities:
                raise TypeError(
                    "priorities need a Prioritized sampler, or another that sets "
                    f"takes_priorities, not {sampler!r}"
                )
            sampler.update(*still_stored(sampler, self._fill, ids, priorities))

    def reseed(self, seed: int | None) -> None:
        """Start the buffer's random stream afresh, as a copy needs to draw batches of its own."""
        with self.lock:
            self._restart_draws(None if seed is None else whole_number("seed", seed, 0))

    def resize(self, capacity: int) -> None:
        """Change the capacity. The newest rows stay, with their ids and priorities."""
        with self.lock:
            if (capacity := self._checked_capacity(capacity)) != self.capacity:
                self._keep_newest(min(len(self), capacity), capacity)

    def clear(self) -> None:
        """Drop every row and free their memory. Ids count on, and fields are learnt anew."""
        with self.lock:
            self._keep_newest(0, self.capacity)

    def save(self, path: StrPath) -> None:
        """Write the buffer to one safetensors file. An earlier file stays whole until then."""
        with self.lock:
            save_state(path, self._get_state(), kind="buffer")

    @classmethod
    def load(
        cls,
        path: StrPath,
        *,
        capacity: int | None = None,
        sampler: Sampler | None = None,
        device: Device = "cpu",
        storage_device: Device | None = None,
        memmap_dir: StrPath | None = None,
        hindsight: Hindsight | None = None,
    ) -> Self:
        """Read a saved buffer, which then draws the batches that the original would have drawn.

        A smaller `capacity` keeps the newest rows. `sampler` replaces the saved one, and takes
        over its state if it is of the same class; a sampler of your own, and `hindsight`, must be
        passed again.
        """
        with open_state(path, kind="buffer") as state:
            with damage_named(path):
                options = saving.checked_options(state)
                sampler = sampler or saving.rebuild_sampler(state["sampler"])
            if sampler is None:
                raise ValueError(
                    f"{path} was saved with the sampler {state['sampler']['name']}, which is not "
                    "built in: pass one as load(path, sampler=...)"
                )
            if capacity is not None:
                options["capacity"] = capacity
            place = {"device": device, "storage_device": storage_device, "memmap_dir": memmap_dir}
            buffer = cls(**options, **place, sampler=sampler, hindsight=hindsight)  # type: ignore[arg-type]
            with damage_named(path):
                buffer._set_state(state)
        return buffer

    @classmethod
    def from_minari(
        cls,
        dataset: Any,
        *,
        capacity: int | None = None,
        observation_space: Any = None,
        action_space: Any = None,
        sampler: Sampler | None = None,
        **options: Any,
    ) -> Self:
        """Read a local Minari dataset, given as itself, its id or its folder, episode by episode.

        `capacity` is the dataset's size by default. If spaces are given, the data must fit them
        and takes their dtypes. `options` are those of the constructor.
        """
        if options.get("num_envs") is not None:
            raise ValueError(
                "a dataset is one stream of episodes, so it takes no num_envs: "
                "draw from it and from a buffer of your environments with a Mixture"
            )
        dataset = minari_data.open_dataset(dataset)
        # A twin stands in for the sampler, which a refusal must leave free for another buffer.
        twin = copy(sampler)
        buffer = cls(dataset.total_steps if capacity is None else capacity, sampler=twin, **options)
        for episode in minari_data.episodes(dataset, observation_space, action_space):
            buffer.extend(**episode)
        if sampler is not None:
            sampler.bind(buffer._fill)
            buffer.sampler = sampler
        return buffer

    def __getstate__(self) -> dict[str, Any]:
        # NumPy views do not survive copying, so a copy is rebuilt the way a file is loaded.
        ours = vars(TorchReplayBuffer(1))
        attributes = {name: value for name, value in vars(self).items() if name not in ours}
        with self.lock:
            state = saving.for_copying(self._get_state(), self.sampler, self.device, self.place)
        return state | {"attributes": attributes, "own_hindsight": self._hindsight}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TorchReplayBuffer.__init__(self, **saving.arguments_of_copy(state))
        vars(self).update(state["attributes"])
        self.hindsight = state.get("own_hindsight")
        self._set_state(state)

    def _get_state(self) -> dict[str, Any]:
        return {
            "options": {
                "capacity": self.capacity,
                "num_envs": self.num_envs if self._env_axis else None,
                "n_step": self.n_step,
                "gamma": self.gamma,
                "dtypes": self._dtypes,
                "deduplicate": self.deduplicate,
                "frame_stack": self._frame_stack,
            },
            "hindsight": self._hindsight is not None or self._lacks_hindsight,
            "size": len(self),
            "written": self.written,
            "rng": self._rng.bit_generator.state,
            "sampler": saving.describe_sampler(self.sampler),
            "rows": None if self._storage is None else saving.describe_rows(self._storage),
        }

    def _set_state(self, state: dict[str, Any]) -> None:
        size, kept = state["size"], min(state["size"], self.capacity)
        self._fill.written = state["written"] - kept
        if state["rows"] is not None:
            storage = self._start(self.place.fitted(Schema.from_state(state["rows"]["schema"])))
            saving.restore_rows(storage, state["rows"], size - kept, size)
        self._lacks_hindsight = state.get("hindsight", False) and self._hindsight is None
        self._rng.bit_generator.state = state["rng"]
        if state["sampler"]["name"] == type(self.sampler).__name__:
            self.sampler.set_state(state["sampler"]["state"])

    def _allocate(self, schema: Schema, fill: Fill) -> Reader:
        windows = None if self.n_step is None else NStep(schema, self.n_step, self.gamma)
        frame_stack = self._frame_stack if self.deduplicate else None
        storage = Storage(schema, fill, self.num_envs, self.place, frame_stack)
        reader = Reader(storage, windows, self.device)
        reader.relabel_with(self._hindsight)
        return reader

    def _start(self, schema: Schema) -> Storage:
        reader = self._allocate(schema, self._fill)
        self._reader, self._storage = reader, reader.storage
        return reader.storage

    def _keep_newest(self, count: int, capacity: int) -> None:
        """Move to a new ring. The old one serves until that is whole."""
        for listener in self.listeners:
            listener.catch_up()
        fill, reader = Fill(size=0, written=self.written - count, capacity=capacity), None
        if count:
            reader = self._allocate(self.filled_storage().schema, fill)
            reader.storage.copy_from(self.filled_storage(), fill.written)
        self.sampler.rebind(fill)
        self._reader, self._storage = reader, reader.storage if reader else None
        self._fill, self.capacity = fill, capacity
        for listener in self.listeners:
            if hasattr(listener, "on_reset"):
                listener.on_reset()

    def _restart_draws(self, seed: Any) -> None:
        self._rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
        self._worker = get_worker_info()
        self.sampler.forget_draws()

    def _draw(self, batch_size: int) -> tuple[np.ndarray | None, np.ndarray]:
        """The ages and ids of a batch. The default sampler needs no ages, nor any check."""
        fill, worker = self._fill, get_worker_info()
        if worker is not self._worker and worker is not None:
            # Each worker of a DataLoader, in each epoch, starts with the same copy of the buffer.
            self._restart_draws([self._rng.integers(2**63), worker.seed])
        if self._lacks_hindsight:
            self._lacks_hindsight = False
            warnings.warn(
                "this buffer was saved with hindsight, but a file cannot hold code, so no goal is "
                "relabelled: pass load(path, hindsight=...), or set buffer.hindsight",
                stacklevel=3,
            )
        if type(self.sampler) is Uniform and not self.sampler.replacement:
            uniforms = self._rng.random(batch_size if batch_size < fill.size else fill.size)
            return None, distinct_ids(uniforms, fill.size, fill.written)
        ages = np.asarray(self.sampler.draw(fill, batch_size, self._rng))
        if ages.ndim == 1 and ages.dtype.kind in "iu":
            ids = np.empty(len(ages), _INT64)
            if find_ids(ages, fill.size, fill.written, ids):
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
        """`steps` rounds of `add` then `sample`, with the rows made by compiled code.

        `simulate` gets each step's ids and views of the stored fields, and returns the new rows.
        An id of `written` or more is a row of the block itself. It needs one environment, plain
        rows on the host, a sampler that ignores the data, and `batch_size - 1` rows or more.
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
