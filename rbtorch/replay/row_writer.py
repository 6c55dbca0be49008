"""The quick way in, for the usual row: arrays and scalars that can be stored as they are."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbtorch.replay.leaf import Leaf
from rbtorch.replay.schema import Schema
from rbtorch.replay.tables import PackedTable


class RowWriter:
    """Checks a row and packs it into its slot in one pass. Any doubt is left to `Leaf.convert`."""

    def __init__(self, schema: Schema, table: PackedTable) -> None:
        packed = sorted(table.offsets, key=lambda i: (table.offsets[i], schema.leaves[i].nbytes))
        large = [index for index in range(len(schema.leaves)) if index not in table.offsets]
        self._values_of = schema.getter(packed + large)
        self._field_count = len(schema.structure)
        leaves = [schema.leaves[index] for index in packed]
        self._arrays = [(i, leaf.dtype, leaf.shape) for i, leaf in enumerate(leaves) if leaf.shape]
        self._scalars = [(i, *_plain(leaf)) for i, leaf in enumerate(leaves) if not leaf.shape]
        self._large = [table.views[index] for index in large]

        layout = ""
        for index, leaf in zip(packed, leaves, strict=True):
            layout += f"{table.offsets[index] - struct.calcsize(layout)}x"
            layout += f"{leaf.nbytes}s" if leaf.shape else leaf.dtype.char
        self._pack_into = struct.Struct(layout).pack_into
        self._memory, self._row_bytes = table.packed.data, table.packed.shape[1]

    def write(self, slot: int, fields: Mapping[str, Any]) -> bool:
        """False, with nothing written, if the row needs a closer look."""
        if len(fields) != self._field_count:
            return False
        try:
            values = [*self._values_of(fields)]
        except KeyError:
            return False
        array = np.ndarray
        for index, dtype, shape in self._arrays:
            value = values[index]
            if type(value) is not array or value.dtype is not dtype or value.shape != shape:
                return False
            values[index] = value.tobytes()
        for index, kinds, low, high in self._scalars:
            value = values[index]
            if type(value) not in kinds or not low <= value <= high:
                return False
        if self._large and not self._write_large(slot, values):
            return False
        self._pack_into(self._memory, slot * self._row_bytes, *values)
        return True

    def _write_large(self, slot: int, values: list[Any]) -> bool:
        """Write the columns that have tables of their own, and take them off `values`."""
        pairs = list(zip(self._large, values[-len(self._large) :], strict=True))
        for view, value in pairs:
            if type(value) is not np.ndarray:
                return False
            if value.dtype is not view.dtype or value.shape != view.shape[1:]:
                return False
        for view, value in pairs:
            view[slot] = value
        del values[-len(pairs) :]
        return True


def _plain(leaf: Leaf) -> tuple[set[type], float, float]:
    """The types of scalar that a leaf takes as they are, and their range."""
    kinds: set[type] = {bool, int, leaf.dtype.type}
    if leaf.dtype.kind == "b":
        return kinds, 0, 1
    if leaf.dtype.kind != "f":
        return kinds, np.iinfo(leaf.dtype).min, np.iinfo(leaf.dtype).max
    largest = float(np.finfo(leaf.dtype).max)
    return kinds | {float, np.float64}, -largest, largest
