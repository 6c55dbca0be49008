"""The quick way in for one step: a function written for the schema, with no loop over fields.

For a row of an array `obs` and a flag, its source is about this:

    def write(fields):
        if len(fields) != 2: return None
        ...
        if type(v0) is not ndarray or v0.shape != shape0:
            v0 = convert0(v0, lead)
        ...
        pack_into(memory, slot * row_bytes, v0.tobytes(), v1)

A value that is not yet as it will be stored goes through `Leaf.convert`. A row with other fields
gives None, with nothing written, and the general path names the fault. Only numbers enter the
source: keys, which may come from a file, are passed as variables.
"""

import struct
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from rbtorch._jit import kernel
from rbtorch.replay.storage.env_links import link_row
from rbtorch.replay.storage.frames import ONE_STREAM
from rbtorch.replay.storage.intrinsics import bytes_of, copy_bytes
from rbtorch.replay.storage.leaf import Leaf
from rbtorch.replay.storage.tables import INTERRUPTS, PackedTable

if TYPE_CHECKING:
    from rbtorch.replay.storage.ring import Storage

Writer = Callable[..., Any]
# A smaller step is joined and written by one call. In a larger one, copies cost more than calls.
_LARGEST_JOINED_BYTES = 1 << 15


def row_writer(storage: "Storage") -> Writer:
    """`write(fields)` for one environment. It gives True once the row is written."""
    table = storage.table
    if not isinstance(table, PackedTable):
        return _decline
    source = _Source(storage, ())
    source.lines += ["row = fill.written", "slot = row % capacity"]
    for obs, next_obs, pool in storage.shared:
        source.names |= {f"store{obs}": pool.store, f"uses{obs}": pool.uses, "stream": ONE_STREAM}
        source.lines += [
            f"store{obs}(v{obs}, v{next_obs}, row, stream)",
            f"at = row % {len(pool.uses)}",
            f"v{obs}, v{next_obs} = uses{obs}[at, 0], uses{obs}[at, 1]",
        ]
    layout, packed = "", []
    for index in sorted(table.offsets, key=lambda i: (table.offsets[i], table.columns[i].nbytes)):
        column = table.columns[index]
        layout += f"{table.offsets[index] - struct.calcsize(layout)}x"
        layout += f"{column.nbytes}s" if column.shape else column.dtype.char
        packed.append(f"v{index}.tobytes()" if column.shape else f"v{index}")
    large = [index for index in range(len(table.columns)) if index not in table.offsets]
    source.names |= {f"view{index}": table.views[index] for index in large}
    source.names |= {"pack_into": struct.Struct(layout).pack_into, "memory": table.packed.data}
    source.commit(
        *(f"view{index}[slot] = v{index}" for index in large),
        f"pack_into(memory, slot * {table.packed.shape[1]}, {', '.join(packed)})",
        "end = row + 1",
    )
    return source.function("fields", "True")


def step_writer(storage: "Storage") -> Writer:
    """`write(fields, env_mask)` for a vector environment. It gives each leaf's checked values."""
    table, links = storage.table, storage.links
    if not isinstance(table, PackedTable) or storage.shared or table.compressed:
        return _decline
    source = _Source(storage, (links.count,))
    source.names |= {"links": links.table, "newest": links.heads(), "all_real": b"\1" * links.count}
    source.names |= {"Tensor": torch.Tensor, "flag": torch.bool}
    values = [f"v{index}" for index in range(len(table.columns))]
    source.lines += [
        "if type(mask) is Tensor and mask.dtype == flag: mask = mask.numpy(force=True)",
        "if mask is None: real = all_real",
        "elif type(mask) is ndarray and mask.dtype == bool and mask.shape == lead:",
        "    real = mask.tobytes()",
        "else: return None",
        "row = fill.written",
    ]
    is_packed = len(table.offsets) == len(values)
    if is_packed and links.count * table.packed.shape[1] <= _LARGEST_JOINED_BYTES:
        spans = np.array([(table.offsets[i], each.nbytes) for i, each in enumerate(table.columns)])
        source.names |= {"scatter": _scatter, "packed": table.packed, "spans": spans}
        parts = ", ".join(f"{each}.tobytes()" for each in values)
        source.lines.append(f"data = b''.join((real, {parts}))")
        source.commit("end = scatter(packed, data, spans, links, newest, row)")
    else:
        source.names |= {"put": _put, "link_step": _link_step, "flat": _flat_bytes}
        source.names |= {f"span{index}": table.span(index) for index in range(len(values))}
        source.commit(
            *(f"put(*span{index}, flat({each}), real, row)" for index, each in enumerate(values)),
            "end = link_step(links, newest, real, row)",
        )
    return source.function("fields, mask", f"[{', '.join(values)}]")


def _flat_bytes(array: np.ndarray) -> np.ndarray:
    return bytes_of(np.ascontiguousarray(array))


def _decline(*row: Any) -> None:
    return None


class _Source:
    """Lines of Python that begin by putting each leaf's checked value in `v0`, `v1` and so on."""

    def __init__(self, storage: "Storage", lead: tuple[int, ...]) -> None:
        self._watch = storage.fork_watch
        self.names: dict[str, Any] = {
            "ndarray": np.ndarray,
            "dicts": (dict, OrderedDict),
            "float64": np.dtype(np.float64),
            "narrow": _narrow,
            "INTERRUPTS": INTERRUPTS,
            "fill": storage.fill,
            "capacity": storage.fill.capacity,
            "watch": storage.fork_watch,
            "lead": lead,
        }
        self.lines = ["try:"]
        self._unpack(storage.schema.structure, "fields")
        self.lines.append("except KeyError: return None")
        for index, leaf in enumerate(storage.schema.leaves):
            self._check(index, leaf, lead)

    def _unpack(self, node: Any, name: str) -> None:
        kind = "not in dicts" if isinstance(node, dict) else "is not tuple"
        is_other = "" if name == "fields" else f"type({name}) {kind} or "
        self.lines.append(f"    if {is_other}len({name}) != {len(node)}: return None")
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            number = len(self.names)
            self.names[f"key{number}"] = key
            target = f"v{child:d}" if isinstance(child, int) else f"node{number}"
            self.lines.append(f"    {target} = {name}[key{number}]")
            if not isinstance(child, int):
                self._unpack(child, target)

    def _check(self, i: int, leaf: Leaf, lead: tuple[int, ...]) -> None:
        v, shape = f"v{i}", lead + leaf.shape
        self.names |= {f"dtype{i}": leaf.dtype, f"shape{i}": shape, f"convert{i}": leaf.convert}
        convert = [f"{v} = convert{i}({v}, lead)"]
        if leaf.provisional:
            convert.append(f"if {v}.dtype != dtype{i}: return None")
        if leaf.is_bfloat16:
            self.lines += convert
            return
        converted = [f"    {line}" for line in convert]
        if not shape:
            exact, ranged, low, high = _scalar_types(leaf.dtype)
            self.names |= {f"exact{i}": exact, f"ranged{i}": ranged}
            fits = [
                f"type({v}) in ranged{i} and {low!r} <= {v} <= {high!r}",
                f"type({v}) in exact{i}",
            ]
            fits = fits[::-1] if leaf.dtype == bool else fits  # The likelier first.
            self.lines += [f"if not ({' or '.join(fits)}):", *converted]
            return
        self.lines += [f"if type({v}) is not ndarray or {v}.shape != shape{i}:", *converted]
        self.lines.append(f"elif {v}.dtype is dtype{i}: pass")
        if leaf.dtype == np.float32:
            # Vector environments give their rewards as float64.
            self.names[f"narrowed{i}"] = np.empty(shape, np.float32)
            narrows = f"{v}.dtype is float64 and narrow({v}, narrowed{i})"
            self.lines.append(f"elif {narrows}: {v} = narrowed{i}")
        self.lines += [f"elif {v}.dtype != dtype{i}:", *converted]

    def commit(self, *lines: str) -> None:
        """Add lines that write the rows up to `end`. They must be safe to run twice."""
        lines += (
            "fill.written, fill.size = end, end - oldest if end - oldest < capacity else capacity",
        )
        if self._watch is not None:
            lines += ("watch.publish(fill.oldest)",)
        body = [f"    {line}" for line in lines]
        # Stopping half-way would leave an old row with some columns of the new one.
        self.lines += ["oldest = row - fill.size", "try:", *body, "except INTERRUPTS:", *body]
        self.lines.append("    raise")

    def function(self, parameters: str, result: str) -> Writer:
        lines = [f"def write({parameters}):", *self.lines, f"return {result}"]
        exec(compile("\n    ".join(lines), "<rbtorch row writer>", "exec"), self.names)
        # Taken out of its own globals, or the cycle would keep the rows after their buffer.
        return self.names.pop("write")


def _scalar_types(dtype: np.dtype) -> tuple[set[type], set[type], float, float]:
    """The types of scalar that always fit `dtype`, those that fit in a range, and that range."""
    exact: set[type] = {bool, dtype.type}
    if dtype.kind == "b":
        return exact, {int}, 0, 1
    if dtype.kind != "f":
        return exact, {int}, int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    largest = float(np.finfo(dtype).max)
    return exact, {int, float, np.float64}, -largest, largest


@kernel(allocates=False)
def _narrow(wide: np.ndarray, narrow: np.ndarray) -> bool:
    """Copy float64 to float32. False if a value is so large that it needs a closer look."""
    flat = narrow.reshape(-1)
    for index, value in enumerate(wide.flat):
        if abs(value) > 3e38:
            return False
        flat[index] = value
    return True


@kernel(allocates=False)
def _scatter(
    packed: np.ndarray,
    data: bytes,
    spans: np.ndarray,
    links: np.ndarray,
    newest: np.ndarray,
    row: int,
) -> int:
    """Write a step from `row` on, and give the next id. `data` is the mask and then each column."""
    (capacity, width), flat, count = packed.shape, packed.reshape(-1), len(newest)
    slot = row % capacity
    for env in range(count):
        if not data[env]:
            continue
        start = count
        for column in range(len(spans)):
            size = spans[column, 1]
            copy_bytes(flat, slot * width + spans[column, 0], data, start + env * size, size)
            start += count * size
        if len(links):
            link_row(links, newest, env, row, slot)
        row, slot = row + 1, slot + 1 if slot + 1 < capacity else 0
    return row


@kernel(allocates=False)
def _put(rows: np.ndarray, offset: int, values: np.ndarray, real: bytes, row: int) -> None:
    """Write one column of a step, for the environments that are `real`."""
    (capacity, width), flat = rows.shape, rows.reshape(-1)
    size, slot = len(values) // len(real), row % capacity
    for env in range(len(real)):
        if real[env]:
            # A constant size compiles to one move, in place of a call.
            if size == 1:
                copy_bytes(flat, slot * width + offset, values, env, 1)
            elif size == 4:
                copy_bytes(flat, slot * width + offset, values, 4 * env, 4)
            else:
                copy_bytes(flat, slot * width + offset, values, size * env, size)
            slot = slot + 1 if slot + 1 < capacity else 0


@kernel(allocates=False)
def _link_step(links: np.ndarray, newest: np.ndarray, real: bytes, row: int) -> int:
    slot = row % max(len(links), 1)
    for env in range(len(real)):
        if real[env]:
            if len(links):
                link_row(links, newest, env, row, slot)
            row, slot = row + 1, slot + 1 if slot + 1 < len(links) else 0
    return row
