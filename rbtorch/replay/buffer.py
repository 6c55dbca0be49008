"""The replay buffer."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from torch.utils.data import get_worker_info

from rbtorch._checks import flag, number_in, whole_number
from rbtorch._files import StrPath, damage_named
from rbtorch._state import open_state, save_state
from rbtorch.replay import minari_data
from rbtorch.replay.devices import Device, usable_device
from rbtorch.replay.hindsight import Hindsight
from rbtorch.replay.reading.reader import Reader
from rbtorch.replay.sampling import SampledRing
from rbtorch.replay.storage import saving
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import choose_place, is_plain_ram
from rbtorch.samplers import Fill, Sampler, Uniform

LARGEST_N_STEP = 10**6


def _checked_sampler(sampler: Any) -> Sampler:
    if not isinstance(sampler, Sampler | None):
        raise TypeError(f"sampler must be a Sampler such as Uniform(), not {sampler!r}")
    return Uniform() if sampler is None else sampler


def _checked_n_step(n_step: Any) -> int | None:
    return None if n_step is None else whole_number("n_step", n_step, maximum=LARGEST_N_STEP)


# The attributes that take effect when they are assigned, each with its check.
_SETTINGS: dict[str, Callable[[Any], Any]] = {
    "capacity": partial(whole_number, "capacity"),
    "sampler": _checked_sampler,
    "device": usable_device,
    "n_step": _checked_n_step,
    "gamma": lambda gamma: number_in("gamma", gamma, 0, 1),
}
# The attributes by which the stored rows are laid out.
_FIXED = ("num_envs", "deduplicate", "compress", "place")


class TorchReplayBuffer(SampledRing):
    """A first-in, first-out replay buffer, whose fields are defined by the first transition added.

    `capacity`, `sampler`, `device`, `n_step`, `gamma` and `hindsight` may be assigned at any time.

    Args:
        capacity: How many transitions it keeps, over all environments.
        sampler: Chooses the transitions of each batch; `samplers.Uniform()` by default.
        seed: Seeds the buffer's own RNG.
        device: Where batches arrive.
        storage_device: Where transitions are stored; `device` by default.
        num_envs: If given, every field of `add` has the shape `[num_envs, ...]`.
        n_step: Samples n-step returns over up to this many steps, and adds the field "discount".
        gamma: The discount of n-step returns.
        dtypes: The dtype to store for some fields, such as `{"obs": torch.float16}`.
        deduplicate: Stores an observation once, not as both "next_obs" and the next "obs".
        frame_stack: With `deduplicate`, the length of the first axis of stacked observations.
        memmap_dir: Stores the transitions in temporary files in this folder instead of in RAM.
        hindsight: Relabels the goals of sampled transitions.
        compress: Compresses each array of 1 KB or more in RAM, without loss.

    Examples:
        >>> import numpy as np
        >>> from rbtorch import TorchReplayBuffer
        >>> buffer = TorchReplayBuffer(1000, seed=0)
        >>> for step in range(100):
        ...     _ = buffer.add(obs=np.zeros(3), action=step % 2, reward=1.0)
        >>> buffer.sample(32)["obs"].shape
        torch.Size([32, 3])
    """

    _is_built = False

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
        compress: bool = False,
    ) -> None:
        self._is_built = False
        self.device = usable_device(device)
        self.compress = flag("compress", compress)
        place = choose_place(self.device, storage_device, memmap_dir, self.compress)
        super().__init__(capacity, num_envs, dtypes, place)
        self.n_step, self.gamma = _checked_n_step(n_step), _SETTINGS["gamma"](gamma)
        self.sampler = _checked_sampler(sampler)
        self.deduplicate = flag("deduplicate", deduplicate)
        self._frame_stack = whole_number("frame_stack", frame_stack)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._worker = get_worker_info()
        if self._frame_stack > 1 and not deduplicate:
            raise ValueError("frame_stack says how to deduplicate: it needs deduplicate=True")

        self.hindsight = hindsight
        self.sampler.bind(self._fill)
        self._is_built = True

    def __setattr__(self, name: str, value: Any) -> None:
        # Not properties, which would slow every read of these.
        if self._is_built and name in _FIXED and value != getattr(self, name):
            raise AttributeError(
                f"{name} decides how transitions are stored, so it is fixed when the buffer is made"
            )
        if not (self._is_built and name in _SETTINGS):
            super().__setattr__(name, value)
            return
        with self.lock:
            value = _SETTINGS[name](value)
            if name == "capacity":
                self.resize(value)
            elif name != "sampler":
                self._configure(self._reader, **{name: value})
            elif value is not self.sampler:
                value.bind(self._fill)
            super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<TorchReplayBuffer of {len(self):,} / {self.capacity:,} rows, {self.sampler!r}>"

    @property
    def generator(self) -> np.random.Generator:
        """The buffer's RNG, for a caller that saves its state but not the transitions."""
        return self._rng

    @property
    def hindsight(self) -> Hindsight | None:
        """How the goals of sampled transitions are relabelled. It may be changed at any time."""
        return self._hindsight

    @hindsight.setter
    def hindsight(self, hindsight: Hindsight | None) -> None:
        if not isinstance(hindsight, Hindsight | None):
            raise TypeError(f"hindsight must be a Hindsight(compute_reward), not {hindsight!r}")
        with self.lock:
            if self._reader is not None:
                self._configure(self._reader, hindsight=hindsight)
            self._hindsight, self._lacks_hindsight = hindsight, False

    def resize(self, capacity: int) -> None:
        """Change the capacity. The newest transitions stay, with their ids and priorities.

        Args:
            capacity: How many transitions to keep from here on.
        """
        with self.lock:
            if (capacity := self._checked_capacity(capacity)) != self.capacity:
                self._keep_newest(min(len(self), capacity), capacity)

    def clear(self) -> None:
        """Drop every transition and free the memory. Ids keep rising, and the fields may change."""
        with self.lock:
            self._keep_newest(0, self.capacity)

    def save(self, path: StrPath) -> None:
        """Write the buffer to one safetensors file, which `load` reads.

        Args:
            path: The file. An existing one is replaced only once the new one is complete.
        """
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
        compress: bool | None = None,
    ) -> Self:
        """Read a saved buffer, which then draws the batches that the original would have drawn.

        Args:
            path: The file that `save` wrote.
            capacity: Replaces the saved one. A smaller one keeps the newest transitions.
            sampler: Replaces the saved one, and takes over its state if it is of the same class.
                A sampler of your own must be passed again, since a file holds no code.
            device: As for the constructor.
            storage_device: As for the constructor.
            memmap_dir: As for the constructor.
            hindsight: As for the constructor. It must be passed again too.
            compress: By default as it was saved, unless the transitions go elsewhere than RAM.

        Returns:
            The buffer.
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
            was_compressed = options.pop("compress") and is_plain_ram(storage_device, memmap_dir)
            if was_compressed if compress is None else flag("compress", compress):
                options["compress"] = True  # Only then, since a subclass may not take it.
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
        """Read a local Minari dataset into a new buffer.

        Args:
            dataset: The dataset, its id or its folder.
            capacity: The dataset's size by default.
            observation_space: If given, the observations must fit it, and take its dtypes.
            action_space: The same for the actions.
            sampler: As for the constructor.
            **options: Other arguments of the constructor, except `num_envs`.

        Returns:
            The filled buffer.
        """
        if options.get("num_envs") is not None:
            raise ValueError(
                "a dataset is one stream of episodes, so it takes no num_envs: "
                "draw from it and from a buffer of your environments with a Mixture"
            )
        dataset = minari_data.open_dataset(dataset)
        sampler = _checked_sampler(sampler)
        buffer = cls(dataset.total_steps if capacity is None else capacity, **options)
        for episode in minari_data.episodes(dataset, observation_space, action_space):
            buffer.extend(**episode)
        buffer.sampler = sampler  # Last, since a refusal must leave it free for another buffer.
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
        self.catch_up()
        return {
            "options": {
                "capacity": self.capacity,
                "num_envs": self.num_envs if self._env_axis else None,
                "n_step": self.n_step,
                "gamma": self.gamma,
                "dtypes": self._dtypes,
                "deduplicate": self.deduplicate,
                "frame_stack": self._frame_stack,
                "compress": self.compress,
            },
            "hindsight": self._hindsight is not None or self._lacks_hindsight,
            "size": len(self),
            "written": self.written,
            "origin": self._storage.origin if self._storage else self.written,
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
            storage.origin = state.get("origin", 0)
        self._lacks_hindsight = state.get("hindsight", False) and self._hindsight is None
        self._rng.bit_generator.state = state["rng"]
        if state["sampler"]["name"] == type(self.sampler).__name__:
            self.sampler.set_state(state["sampler"]["state"])

    def _configure(self, reader: Reader | None, **changes: Any) -> None:
        if reader is not None:
            names = ("n_step", "gamma", "device", "hindsight")
            reader.configure(**{name: getattr(self, name) for name in names} | changes)

    def _allocate(self, schema: Schema, fill: Fill) -> Reader:
        frame_stack = self._frame_stack if self.deduplicate else None
        reader = Reader(Storage(schema, fill, self.num_envs, self.place, frame_stack))
        self._configure(reader)
        return reader

    def _start(self, schema: Schema) -> Storage:
        reader = self._allocate(schema, self._fill)
        self._reader, self._storage = reader, reader.storage
        return reader.storage

    def _keep_newest(self, count: int, capacity: int) -> None:
        """Move to a new ring. The old one serves until that is whole."""
        self.catch_up()
        for listener in self.listeners:
            listener.catch_up()
        fill, reader = self._new_fill(self.written - count, capacity), None
        if count:
            reader = self._allocate(self.filled_storage().schema, fill)
            reader.storage.copy_from(self.filled_storage(), fill.written)
        self.sampler.rebind(fill)
        self._reader, self._storage = reader, reader.storage if reader else None
        self._fill = fill
        super().__setattr__("capacity", capacity)
        for listener in self.listeners:
            if hasattr(listener, "on_reset"):
                listener.on_reset()
