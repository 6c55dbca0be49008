"""One way to read stored transitions, wherever they are and whatever their fields are called."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbtorch._trees import as_array, leaves, map_leaves
from rbtorch.replay import TorchReplayBuffer

#: Our name for each field, then those of D4RL, SB3, TorchRL, cpprb and common usage.
_NAMES = {
    "obs": "observation observations state states",
    "next_obs": "next_observation next_observations next_state next_states obs_next new_obs",
    "action": "actions act",
    "reward": "rewards rew",
    "terminated": "terminal terminals termination terminations",
    "truncated": "timeout timeouts truncation truncations",
    "done": "dones",
}
FIELD_NAMES = [name for ours, others in _NAMES.items() for name in (ours, *others.split())]


@dataclass(frozen=True)
class Stored:
    """The transitions with the ids `start` to `stop - 1`, in the order of their writing."""

    #: For each field, a function from ids to its values.
    readers: dict[str, Callable[[np.ndarray], Any]]
    start: int
    stop: int
    num_envs: int
    #: The environment of each id; None if they take turns.
    envs: Callable[[np.ndarray], Any] | None = None
    buffer: TorchReplayBuffer | None = None

    def __post_init__(self) -> None:
        if self.stop == self.start:
            raise ValueError("there is nothing to check: no transition is stored")

    def row_bytes(self, names: Iterable[str]) -> int:
        row = {name: self.readers[name](np.array([self.start])) for name in names}
        return max(sum(leaf.nbytes for _, leaf in leaves(row)), 1)


def our_names(fields: Mapping[str, Any]) -> dict[str, Any]:
    renamed = dict(fields)
    for ours, others in _NAMES.items():
        for name in others.split():
            if name in renamed and ours not in renamed:
                renamed[ours] = renamed.pop(name)
    return renamed


def from_buffer(buffer: TorchReplayBuffer) -> Stored:
    """Hold `buffer.lock` for as long as the result is read."""
    if not len(buffer):
        return Stored({}, 0, 0, 1)
    storage = buffer.filled_storage()

    def reader(leaf_numbers: Any) -> Callable[[np.ndarray], Any]:
        return lambda ids: map_leaves(lambda leaf: storage.numbers(leaf, ids), leaf_numbers)

    readers = our_names({name: reader(each) for name, each in storage.schema.structure.items()})
    envs = storage.links.envs if buffer.num_envs > 1 else None
    start = buffer.written - len(buffer)
    return Stored(readers, start, buffer.written, buffer.num_envs, envs, buffer)


def from_arrays(content: Mapping[str, Any]) -> Stored:
    """Arrays `[time, ...]`, or `[time, env, ...]` if the rewards or flags have that shape."""
    fields = our_names({str(name): map_leaves(_array, each) for name, each in content.items()})
    known = [name for name in _NAMES if name in fields]
    if not known:
        raise ValueError(
            "no field is part of a transition: name them obs, action, reward, next_obs, "
            "terminated and truncated"
        )
    scalars = [fields[name] for name in ("terminated", "truncated", "done") if name in fields]
    lead = _lead(scalars[0] if scalars else fields.get("reward"), fields[known[0]])
    for name in known:
        for _, leaf in leaves(fields[name]):
            if not _holds_numbers(leaf):
                raise ValueError(f"field {name!r} must hold real numbers, not {leaf.dtype}")
            if not lead or tuple(leaf.shape[: len(lead)]) != lead:
                raise ValueError(
                    f"field {name!r} has shape {tuple(leaf.shape)}, but every field must start "
                    f"with the same axes, [time] or [time, env]: here {lead}"
                )
    # Beside its transitions a dict may hold settings, such as a seed or a name.
    kept = {
        name: tree
        for name, tree in fields.items()
        if {(_holds_numbers(x), tuple(x.shape[: len(lead)])) for _, x in leaves(tree)}
        == {(True, lead)}
    }
    num_envs = lead[1] if len(lead) > 1 else 1
    readers = {name: _array_reader(tree, lead) for name, tree in kept.items()}
    return Stored(readers, 0, lead[0] * num_envs, num_envs)


def from_sb3(buffer: Any) -> Stored:
    """SB3's own `ReplayBuffer`, or a subclass of it."""
    lead = buffer.buffer_size, buffer.n_envs
    names = "observations", "next_observations", "actions", "rewards", "dones", "timeouts"
    fields = {name: getattr(buffer, name) for name in names if hasattr(buffer, name)}
    readers = {name: _array_reader(tree, lead) for name, tree in our_names(fields).items()}
    start, stop = (buffer.pos, buffer.pos + lead[0]) if buffer.full else (0, buffer.pos)
    if buffer.optimize_memory_usage:
        start += buffer.full  # The oldest observation has made room for the newest next one.

        def next_obs(ids: np.ndarray) -> np.ndarray:
            # After a termination it is overwritten, and does not count: obs stands in for it.
            goes_on = readers["done"](ids) <= readers["truncated"](ids)
            return readers["obs"](ids + lead[1] * goes_on)

        readers["next_obs"] = next_obs
    return Stored(readers, start * lead[1], stop * lead[1], lead[1])


def _array(values: Any) -> Any:
    """Tensors and memory maps stay as they are, to be read in part."""
    try:
        return values if hasattr(values, "detach") else np.asarray(values)
    except ValueError:
        raise ValueError("a field is ragged: every step must have the same shape") from None


def _holds_numbers(leaf: Any) -> bool:
    return not isinstance(leaf, np.ndarray) or leaf.dtype.kind in "biuf"


def _lead(scalar: Any, other: Any) -> tuple[int, ...]:
    shape = tuple(next(leaves(other if scalar is None else scalar))[1].shape)
    return shape[:2] if scalar is not None and shape[1:2] > (1,) else shape[:1]


def _array_reader(tree: Any, lead: tuple[int, ...]) -> Callable[[np.ndarray], Any]:
    def read(ids: np.ndarray) -> Any:
        places = (ids // lead[1] % lead[0], ids % lead[1]) if len(lead) > 1 else ids
        return map_leaves(lambda leaf: as_array(leaf[places]), tree)

    return read
