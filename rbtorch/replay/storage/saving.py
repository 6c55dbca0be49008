"""The stored form of a buffer's rows and sampler."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from rbtorch import samplers
from rbtorch._checks import flag, number_in, whole_number
from rbtorch._files import check_version
from rbtorch._jit import kernel
from rbtorch._state import FORMAT_VERSION, LazyArray, chunks
from rbtorch.replay.storage.compression import opened
from rbtorch.replay.storage.frames import FramePool
from rbtorch.replay.storage.ring import Storage
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.storage.tables import PackedTable, Place

OPTIONS = ("capacity", "num_envs", "n_step", "gamma", "dtypes", "deduplicate", "frame_stack")
_BUILT_IN: dict[str, Any] = {
    each.__name__: each
    for each in (
        samplers.Uniform,
        samplers.Adaptive,
        samplers.Recency,
        samplers.Combined,
        samplers.Reshuffle,
        samplers.Stratified,
        samplers.Prioritized,
        samplers.LAP,
    )
}


def describe_sampler(sampler: Any) -> dict[str, Any]:
    name = type(sampler).__name__
    arguments = asdict(sampler) if _BUILT_IN.get(name) is type(sampler) else None
    return {"name": name, "arguments": arguments, "state": sampler.get_state()}


def rebuild_sampler(description: dict[str, Any]) -> samplers.Sampler | None:
    """None for a user's own sampler: a file never gets to name code to import."""
    if description["arguments"] is None:
        return None
    return _BUILT_IN[description["name"]](**description["arguments"])


def for_copying(
    state: dict[str, Any], sampler: samplers.Sampler, device: torch.device, place: Place
) -> dict[str, Any]:
    """A buffer's state, with what a copy keeps and a file does not."""
    return state | {
        "rows": _in_memory(state["rows"]),
        "format_version": FORMAT_VERSION,
        "own_sampler": sampler.unbound() if state["sampler"]["arguments"] is None else None,
        "place": {"device": device, "storage_device": place.device, "memmap_dir": place.memmap_dir},
    }


def _in_memory(node: Any) -> Any:
    """Read lazy arrays now, since the buffer may change before the copy is made."""
    if isinstance(node, dict):
        return {key: _in_memory(each) for key, each in node.items()}
    if isinstance(node, list):
        return [*map(_in_memory, node)]
    return node[:] if isinstance(node, LazyArray) else node


def arguments_of_copy(state: dict[str, Any]) -> dict[str, Any]:
    check_version("the pickled buffer", state["format_version"], FORMAT_VERSION)
    sampler = rebuild_sampler(state["sampler"]) or state["own_sampler"]
    return {**state["options"], **state["place"], "sampler": sampler}


def describe_rows(storage: Storage) -> dict[str, Any]:
    """The filled rows, oldest first, as arrays that are read only while they are written out."""
    ids = np.arange(storage.fill.oldest, storage.fill.written)
    columns: dict[int, Any] = {}
    frames = []
    for obs, next_obs, pool in storage.shared:
        columns[obs], columns[next_obs] = (
            storage.table.read(leaf, ids) for leaf in (obs, next_obs)
        )
        used = _renumber(*(columns[leaf].reshape(len(ids), -1) for leaf in (obs, next_obs)))
        frames.append({"leaves": [obs, next_obs], "data": _lazy_frames(pool, used)})
    leaves = range(len(storage.schema.leaves))
    return {
        "schema": storage.schema.get_state(),
        "columns": [columns[i] if i in columns else _lazy_leaf(storage, i, ids) for i in leaves],
        "frames": frames,
        "envs": storage.links.envs(ids),
    }


@kernel()
def _renumber(obs: np.ndarray, next_obs: np.ndarray) -> np.ndarray:
    """Number frames in order of first use, in place, so that loading reads from start to end.

    Returns the index in the pool of each number.
    """
    size = 0
    for column in (obs, next_obs):
        for index in column.flat:
            size = max(size, index + 1)
    numbers, used, count = np.full(size, -1, np.int32), np.empty(size, np.int32), 0
    for row in range(len(obs)):
        for indices in (obs[row], next_obs[row]):
            for place, index in enumerate(indices):
                if numbers[index] < 0:
                    numbers[index], used[count] = count, index
                    count += 1
                indices[place] = numbers[index]
    return used[:count]


def checked_options(state: dict[str, Any]) -> dict[str, Any]:
    """The saved buffer's arguments, once its header is seen to agree with its arrays."""
    options = {name: state["options"][name] for name in OPTIONS}
    options["compress"] = flag("compress", state["options"].get("compress", False))
    number_in("gamma", options["gamma"], 0, 1)
    for name in ("capacity", "frame_stack", "num_envs", "n_step"):
        if options[name] is not None or name in ("capacity", "frame_stack"):
            whole_number(name, options[name])
    size = whole_number("size", state["size"], 0)
    if size > min(whole_number("written", state["written"], 0), options["capacity"]):
        raise ValueError(f"its header claims {size} rows, more than it could have held")
    if state["rows"] is not None or size:
        _check_rows(state["rows"], whole_number("size", size), options["num_envs"] or 1)
    return options


def _check_rows(rows: dict[str, Any], size: int, num_envs: int) -> None:
    schema, frames = Schema.from_state(rows["schema"]), _frames_by_leaf(rows)
    for index, (leaf, column) in enumerate(zip(schema.leaves, rows["columns"], strict=True)):
        dtype, shape = opened(column).dtype, opened(column).shape
        if index in frames:
            if column.size and not 0 <= column.min() <= column.max() < len(frames[index]):
                raise ValueError(f"{leaf.name!r} refers to frames that the file does not hold")
            dtype, shape = frames[index].dtype, shape + frames[index].shape[1:]
        if (dtype, shape) != (leaf.dtype, (size, *leaf.shape)):
            raise ValueError(
                f"its header claims {size} rows of {leaf.name!r} as {leaf.dtype} {leaf.shape}, "
                f"but it holds {dtype} {shape}"
            )
    envs = rows["envs"]
    if num_envs == 1 and envs is None:
        return
    if num_envs == 1 or envs.shape != (size,) or ((envs < 0) | (envs >= num_envs)).any():
        raise ValueError(f"its rows do not come from the {num_envs} environments that it claims")


def restore_rows(storage: Storage, rows: dict[str, Any], start: int, stop: int) -> None:
    frames, envs = _frames_by_leaf(rows), rows["envs"]
    for piece in chunks(start, stop, sum(leaf.nbytes for leaf in storage.schema.leaves)):
        values = [opened(column)[piece] for column in rows["columns"]]
        for leaf, data in frames.items():
            values[leaf] = _take(data, values[leaf])
        storage.extend(values, None if envs is None else envs[piece])


def _frames_by_leaf(rows: dict[str, Any]) -> dict[int, Any]:
    return {leaf: opened(each["data"]) for each in rows["frames"] for leaf in each["leaves"]}


def _take(data: LazyArray | np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`data[indices]`, reading each run of consecutive frames in one go."""
    wanted, places = np.unique(indices, return_inverse=True)
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
    return np.concatenate([data[int(run[0]) : int(run[-1]) + 1] for run in runs])[places]


def _lazy_leaf(storage: Storage, index: int, ids: np.ndarray) -> Any:
    leaf, table = storage.schema.leaves[index], storage.table
    if isinstance(table, PackedTable) and index in table.compressed:
        return table.views[index].values(ids % storage.fill.capacity).get_state()
    shape = (len(ids), *leaf.shape)
    return LazyArray(leaf.dtype, shape, lambda start, stop: storage.read(index, ids[start:stop]))


def _lazy_frames(pool: FramePool, indices: np.ndarray) -> Any:
    if pool.place.compresses(pool.frame):
        return pool.compressed(indices).get_state()
    shape = (len(indices), *pool.frame.shape)
    return LazyArray(pool.frame.dtype, shape, lambda start, stop: pool.read(indices[start:stop]))
