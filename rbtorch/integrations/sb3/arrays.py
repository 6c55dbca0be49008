"""The attributes of SB3's own buffers, which users' callbacks read."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from rbtorch._trees import map_leaves
from rbtorch.replay import TorchReplayBuffer
from rbtorch.replay.storage.tables import PackedTable


class _Computed:
    """A property that gives way to a subclass's own attribute of the same name."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else self._compute(instance)


class Arrays:
    """The rows of `buffer` as read-only arrays of shape `[buffer_size, n_envs, ...]`.

    Row `id` is in slot `id % capacity`, which is where SB3 would have put it.
    """

    buffer: TorchReplayBuffer
    n_envs: int
    observation_space: Any
    obs_shape: Any
    action_dim: int
    _stored_actions: spaces.Space

    @_Computed
    def observations(self) -> Any:
        return self._field("obs")

    @_Computed
    def next_observations(self) -> Any:
        return self._field("next_obs")

    @_Computed
    def actions(self) -> np.ndarray:
        return self._field("action")

    @_Computed
    def rewards(self) -> np.ndarray:
        return self._field("reward")[..., 0]

    @_Computed
    def dones(self) -> np.ndarray:
        return _read_only(np.maximum(self._field("terminated"), self._field("truncated"))[..., 0])

    @_Computed
    def timeouts(self) -> np.ndarray:
        return _read_only(self._field("truncated")[..., 0].astype(np.float32))

    @_Computed
    def n_steps(self) -> int:
        return self.buffer.n_step or 1

    @_Computed
    def gamma(self) -> float:
        return self.buffer.gamma

    @property
    def pos(self) -> int:
        return self.buffer.written % self.buffer.capacity // self.n_envs

    @pos.setter
    def pos(self, value: int) -> None:
        if hasattr(self, "buffer") and value != self.pos:
            warnings.warn("setting pos has no effect: reset() empties the buffer", stacklevel=2)

    @property
    def full(self) -> bool:
        return len(self.buffer) == self.buffer.capacity

    @full.setter
    def full(self, value: bool) -> None:
        if not hasattr(self, "buffer") or value == self.full:
            return
        if not value:
            warnings.warn("setting full has no effect: reset() empties the buffer", stacklevel=2)
            return
        free = self.buffer.capacity - len(self.buffer)
        warnings.warn(f"setting full adds {free} rows of zeros, as it does in SB3", stacklevel=2)
        self.buffer.truncate_episodes()
        lead = (free // self.n_envs, self.n_envs) if self.n_envs > 1 else (free,)
        self.buffer.extend(**self._zeros(lead))

    def size(self) -> int:
        return len(self.buffer) // self.n_envs

    def _zeros(self, lead: tuple[int, ...]) -> dict[str, Any]:
        """Every field, in arrays that take no memory."""

        def zeros(shape: Any, dtype: Any) -> np.ndarray:
            return np.broadcast_to(np.zeros((), dtype), lead + shape)

        space, shape = self.observation_space, self.obs_shape
        obs: Any
        if isinstance(shape, dict):
            obs = {key: zeros(shape[key], space[key].dtype) for key in shape}
        else:
            obs = zeros(shape, space.dtype)
        return {
            "obs": obs,
            "action": zeros((self.action_dim,), self._stored_actions.dtype),
            "reward": zeros((1,), np.float32),
            "next_obs": obs,
            "terminated": zeros((1,), np.float32),
            "truncated": zeros((1,), bool),
        }

    def _field(self, name: str) -> Any:
        buffer = self.buffer
        lead = (buffer.capacity // self.n_envs, self.n_envs)
        if not len(buffer):
            return self._zeros(lead)[name]
        storage = buffer.filled_storage()

        def column(leaf: int) -> np.ndarray:
            assert isinstance(storage.table, PackedTable)
            slots = storage.table.views[leaf]
            if leaf in storage.pools or leaf in storage.table.compressed:
                ids = np.arange(buffer.written - len(buffer), buffer.written)
                rows = storage.read(leaf, ids)
                slots = np.zeros((buffer.capacity, *rows.shape[1:]), rows.dtype)
                slots[ids % buffer.capacity] = rows
            return _read_only(slots.reshape(lead + slots.shape[1:]))

        return map_leaves(column, storage.schema.structure[name])


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
