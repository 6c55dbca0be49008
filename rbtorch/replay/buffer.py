"""The replay buffer."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from torch.utils.data import get_worker_info

from rbtorch._checks import flag, number_in, whole_number
from rbtorch._files import StrPath, damage_named
from rbtorch._state import load_state, save_state
from rbtorch.replay import saving
from rbtorch.replay.batch import Batch, drawn, watch_for_rebuilds
from rbtorch.replay.devices import Device, to_device, usable_device
from rbtorch.replay.episodes import Episodes, end_flags, marked_ends
from rbtorch.replay.ids import as_ids, find_ids, real_places
from rbtorch.replay.leaf import as_array, dtype_name
from rbtorch.replay.listener import Listener
from rbtorch.replay.schema import Schema, count_steps
from rbtorch.replay.sequences import choose_sequences
from rbtorch.replay.storage import Storage
from rbtorch.replay.tables import PackedTable, choose_place
from rbtorch.replay.windows import NStep
from rbtorch.samplers import Fill, Prioritized, Sampler, Uniform

_INT64 = np.dtype(np.int64)


class TorchReplayBuffer:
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
    ) -> None:
        self.capacity = whole_number("capacity", capacity)
        self._env_axis = () if num_envs is None else (whole_number("num_envs", num_envs),)
        self.num_envs = math.prod(self._env_axis)
        self.n_step = None if n_step is None else whole_number("n_step", n_step)
        self.gamma = number_in("gamma", gamma, 0, 1)
        self.sampler = Uniform() if sampler is None else sampler
        self.device = usable_device(device)
        self.place = choose_place(self.device, storage_device, memmap_dir)
        self._moves_batches = not self.place.is_host or self.device.type != "cpu"
        self._dtypes = {name: dtype_name(dtype) for name, dtype in (dtypes or {}).items()}
        self.deduplicate = flag("deduplicate", deduplicate)
        self._frame_stack = whole_number("frame_stack", frame_stack)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._worker = get_worker_info()
        if not isinstance(self.sampler, Sampler):
            raise TypeError(f"sampler must be a Sampler such as Uniform(), not {sampler!r}")
        if self.capacity < self.num_envs:
            raise ValueError(f"capacity={capacity} cannot hold one step of num_envs={num_envs}")
        if self._frame_stack > 1 and not deduplicate:
            raise ValueError("frame_stack says how to deduplicate: it needs deduplicate=True")

        self._fill = Fill(size=0, written=0, capacity=self.capacity)
        self._storage: Storage | None = None
        self._windows: NStep | None = None
        self._episodes: Episodes | None = None
        #: Who is told of each write and draw, such as a monitor.
        self.listeners: list[Listener] = []
        self.sampler.bind(self._fill)

    def __len__(self) -> int:
        return self._fill.size

    def __repr__(self) -> str:
        return f"<TorchReplayBuffer of {len(self):,} / {self.capacity:,} rows, {self.sampler!r}>"

    @property
    def written(self) -> int:
        """How many rows were ever written, which is the id of the next one."""
        return self._fill.written

    @property
    def nbytes(self) -> int:
        """The bytes allocated for rows; 0 until the first row shows their size."""
        return 0 if self._storage is None else self._storage.nbytes

    def add(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in one step. `env_mask` is False for environments with no real transition."""
        storage = self._storage
        if storage and env_mask is None and not self._env_axis and storage.add_plain(fields):
            for listener in self.listeners:
                listener.on_row()
        else:
            self._write(fields, env_mask, ())

    def extend(self, *, env_mask: Any = None, **fields: Any) -> None:
        """Copy in many steps: as `add`, with a time axis in front of every field."""
        self._write(fields, env_mask, (count_steps(fields),))

    def truncate_episodes(self) -> None:
        """Mark every unfinished episode as truncated, before environments are reset early."""
        storage = self._storage
        if storage is None:
            return
        if "truncated" not in storage.schema.structure:
            raise ValueError("truncate_episodes needs rows with a field 'truncated'")
        newest = storage.links.newest()
        unfinished = newest[~marked_ends(storage, end_flags(storage.schema), newest)]
        for leaf in storage.schema.under("truncated"):
            storage.table.write(leaf, unfinished % self.capacity, True)

    def sample(self, batch_size: int) -> Batch:
        """Draw a batch. It is a copy, which no later call changes."""
        storage = self.filled_storage()
        if type(batch_size) is not int or batch_size < 1:
            batch_size = whole_number("batch_size", batch_size)
        ages, ids = self._draw(batch_size)
        batch = self._batch(storage, ids, self._windows)
        batch._weights = self.sampler.weights(self._fill, ages)
        if batch._weights is not None or batch._steps is not None:
            watch_for_rebuilds(batch, self)
        for listener in self.listeners:
            listener.on_batch(ids)
        return batch

    def sample_sequences(self, batch_size: int, length: int) -> Batch:
        """Draw `[batch_size, length]` consecutive rows, each sequence within one episode.

        The sampler chooses each sequence's newest row. Rows are as written, whatever `n_step`.
        """
        storage = self.filled_storage()
        count, length = whole_number("batch_size", batch_size), whole_number("length", length)
        if length > len(self):
            raise ValueError(f"a sequence of {length} is longer than the {len(self)} rows stored")
        ids = choose_sequences(
            self._episodes_of(storage), count, length, self.sampler, self._draw, self._rng
        )
        batch = self._batch(storage, ids, None)
        batch._weights = self.sampler.weights(self._fill, self.written - 1 - ids[:, -1])
        if batch._weights is not None or batch._steps is not None:
            watch_for_rebuilds(batch, self)
        for listener in self.listeners:
            listener.on_batch(ids[:, -1])
        return batch

    def get(self, ids: Any) -> Batch:
        """The rows with these ids, as `sample` would give them, but without drawing."""
        storage, ids = self.filled_storage(), as_ids(ids).copy()
        for absent in ids[(ids < self._fill.oldest) | (ids >= self.written)]:
            raise IndexError(
                f"row {absent} is not stored: the ids are {self._fill.oldest} to {self.written - 1}"
            )
        return self._batch(storage, ids, self._windows)

    def update_priorities(self, ids: Any, priorities: Any) -> None:
        """Set the priorities of rows. Those overwritten since are skipped and counted."""
        if not isinstance(self.sampler, Prioritized):
            raise TypeError(f"priorities need a Prioritized sampler, not {self.sampler!r}")
        ids, priorities = as_ids(ids), as_array("priorities", priorities)
        if priorities.size != ids.size:
            raise ValueError(f"there are {ids.size} ids but {priorities.size} priorities")
        self.sampler.update(ids, priorities.astype(np.float64).ravel())

    def reseed(self, seed: int | None) -> None:
        """Start the buffer's random stream afresh, as a copy needs to draw batches of its own."""
        self._restart_draws(None if seed is None else whole_number("seed", seed, 0))

    def _restart_draws(self, seed: Any) -> None:
        self._rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
        self._worker = get_worker_info()
        self.sampler.forget_draws()

    def _episodes_of(self, storage: Storage) -> Episodes:
        self._episodes = self._episodes or Episodes(storage)
        return self._episodes

    def _fitted(self, schema: Schema) -> Schema:
        return schema if self.place.has_float64 else schema.without_float64()

    def save(self, path: StrPath) -> None:
        """Write the buffer to one safetensors file. An earlier file stays whole until then."""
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
    ) -> Self:
        """Read a saved buffer, which then draws the batches that the original would have drawn.

        A smaller `capacity` keeps the newest rows. `sampler` replaces the saved one, and takes
        over its state if it is of the same class; a sampler of your own must be passed again.
        """
        state = load_state(path, kind="buffer")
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
        buffer = cls(**options, **place, sampler=sampler)  # type: ignore[arg-type]
        with damage_named(path):
            buffer._set_state(state)
        return buffer

    def __getstate__(self) -> dict[str, Any]:
        # NumPy views do not survive copying, so a copy is rebuilt the way a file is loaded.
        ours = vars(TorchReplayBuffer(1))
        attributes = {name: value for name, value in vars(self).items() if name not in ours}
        state = self._get_state() | {"attributes": attributes}
        return saving.for_copying(state, self.sampler, self.device, self.place)

    def __setstate__(self, state: dict[str, Any]) -> None:
        TorchReplayBuffer.__init__(self, **saving.arguments_of_copy(state))
        vars(self).update(state["attributes"])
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
            storage = self._allocate(self._fitted(Schema.from_state(state["rows"]["schema"])))
            saving.restore_rows(storage, state["rows"], size - kept, size)
        self._rng.bit_generator.state = state["rng"]
        if state["sampler"]["name"] == type(self.sampler).__name__:
            self.sampler.set_state(state["sampler"]["state"])

    def _allocate(self, schema: Schema) -> Storage:
        windows = None if self.n_step is None else NStep(schema, self.n_step, self.gamma)
        frame_stack = self._frame_stack if self.deduplicate else None
        self._storage = Storage(schema, self._fill, self.num_envs, self.place, frame_stack)
        self._windows = windows
        return self._storage

    def _write(self, fields: dict[str, Any], env_mask: Any, time_axis: tuple[int, ...]) -> None:
        lead = time_axis + self._env_axis
        real = None if env_mask is None else real_places(env_mask, lead)
        storage = self._storage
        schema = (
            storage.schema if storage else self._fitted(Schema.learn(fields, lead, self._dtypes))
        )
        rows, count = schema.convert(fields, lead), math.prod(lead)
        if len(lead) != 1:
            rows = [each.reshape((count, *each.shape[len(lead) :])) for each in rows]
        if real is not None:
            rows = [each[real] for each in rows]
        if not len(rows[0]):
            return
        for listener in self.listeners:
            listener.catch_up()
        storage = storage or self._allocate(schema)
        rows = storage.widened_for(rows)
        envs = None
        if self.num_envs > 1:
            envs = (np.arange(count) if real is None else real) % self.num_envs
        storage.extend(rows, envs)
        for listener in self.listeners:
            listener.on_rows(schema.numbers(rows), envs)

    def filled_storage(self) -> Storage:
        """The ring itself, for rbtorch's own packages."""
        if self._storage is None:
            raise ValueError("the buffer is empty: add a row before sampling")
        return self._storage

    def _draw(self, batch_size: int) -> tuple[np.ndarray, np.ndarray]:
        fill, worker = self._fill, get_worker_info()
        if worker is not self._worker and worker is not None:
            # Each worker of a DataLoader, in each epoch, starts with the same copy of the buffer.
            self._restart_draws([self._rng.integers(2**63), worker.seed])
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

    def _batch(self, storage: Storage, ids: np.ndarray, windows: NStep | None) -> Batch:
        steps = None
        if windows is None:
            tensors = storage.gather_rows(ids)
        else:
            tensors, steps = windows.gather(self._episodes_of(storage), ids)
        if self._moves_batches:
            tensors = [to_device(tensor, self.device) for tensor in tensors]
        batch = drawn(storage.schema.nest(tensors), ids, self._fill.written - 1, self.device)
        if windows is not None:
            batch["discount"], batch._steps = tensors[-1], steps
        return batch

    def stored_rows(self, ids: np.ndarray) -> tuple[dict[str, Any], np.ndarray | None]:
        """Rows as a listener would have been given them."""
        storage = self.filled_storage()
        leaves = [storage.read(leaf, ids) for leaf in range(len(storage.schema.leaves))]
        return storage.schema.numbers(leaves), storage.links.envs(ids)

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
