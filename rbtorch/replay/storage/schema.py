"""The named, nested fields of a row, learnt from the first one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from rbtorch.replay.storage.leaf import Leaf, Path, as_array, path_name


class Schema:
    """`structure` nests dicts and tuples as a row does, with an index into `leaves` at each tip."""

    def __init__(self, structure: dict[str, Any], leaves: list[Leaf]) -> None:
        self.structure = structure
        self.leaves = leaves
        self._flat = all(isinstance(node, int) for node in structure.values())
        self._has_bfloat16 = any(leaf.is_bfloat16 for leaf in leaves)

    @classmethod
    def learn(
        cls, fields: Mapping[str, Any], lead: tuple[int, ...], dtypes: Mapping[str, str]
    ) -> "Schema":
        # Environments give rewards as ints, float32 and float64 by turns; networks want float32.
        chosen = {"reward": "float32", **dtypes}
        leaves: list[Leaf] = []

        def visit(value: Any, path: Path) -> Any:
            if isinstance(value, Mapping):
                return {key: visit(item, (*path, key)) for key, item in value.items()}
            if isinstance(value, tuple):
                return tuple(visit(item, (*path, index)) for index, item in enumerate(value))
            names = [path_name(path), str(path[0])]
            names += [name.removeprefix("next_") for name in names]
            dtype = next((chosen[name] for name in names if name in chosen), None)
            leaves.append(Leaf.learn(path, value, lead, dtype))
            return len(leaves) - 1

        structure = visit(fields, ())
        if not leaves:
            raise ValueError("a transition needs at least one named field, as in add(obs=...)")
        for name in dtypes.keys() - structure.keys() - {leaf.name for leaf in leaves}:
            raise ValueError(f"dtypes names {name!r}, but the fields are {list(structure)}")
        return cls(structure, leaves)

    def without_float64(self) -> "Schema":
        leaves = [
            replace(leaf, dtype_name="float32") if leaf.dtype_name == "float64" else leaf
            for leaf in self.leaves
        ]
        return Schema(self.structure, leaves)

    def convert(
        self, fields: Mapping[str, Any], lead: tuple[int, ...], device: torch.device | None = None
    ) -> list[Any]:
        """One array a leaf, each with the leading axes `lead`, or an error that names a field.

        Tensors on `device` stay tensors.
        """
        if self._flat and fields.keys() == self.structure.keys():
            values = [fields[name] for name in self.structure]
        else:
            values = list(_flatten(self.structure, fields, ()))
        if device is not None:
            return [leaf.convert_on(device, values[i], lead) for i, leaf in enumerate(self.leaves)]
        return [leaf.convert(values[index], lead) for index, leaf in enumerate(self.leaves)]

    def some_values(self, fields: Mapping[str, Any]) -> dict[int, Any]:
        """The value of each leaf under some of the fields."""
        for name in fields.keys() - self.structure.keys():
            raise ValueError(
                f"unknown field {name!r}: the first transition had {list(self.structure)}"
            )
        part = {name: self.structure[name] for name in fields}
        return dict(zip(_flatten(part, part, ()), _flatten(part, fields, ()), strict=True))

    def nest(self, values: Sequence[Any]) -> Iterator[tuple[str, Any]]:
        """The (name, value) pairs of a row, from one value a leaf."""
        if self._flat:
            return zip(self.structure, values)  # noqa: B905
        return iter(_nest(self.structure, values).items())

    def numbers(self, values: Sequence[np.ndarray]) -> dict[str, Any]:
        """Stored arrays as nested fields that NumPy can compute with."""
        if self._has_bfloat16:
            values = list(map(Leaf.to_numbers, self.leaves, values))
        return dict(self.nest(values))

    def under(self, name: str) -> list[int]:
        """The leaves of one field."""
        return [index for index, leaf in enumerate(self.leaves) if leaf.path[0] == name]

    def get_state(self) -> dict[str, Any]:
        return {"structure": self.structure, "leaves": [asdict(leaf) for leaf in self.leaves]}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Schema":
        schema = cls(state["structure"], [Leaf(**leaf) for leaf in state["leaves"]])
        order = list(_flatten(schema.structure, schema.structure, ()))
        if order != list(range(len(schema.leaves))):
            raise ValueError("the nesting of the fields does not match their list")
        return schema


def count_steps(fields: Mapping[str, Any]) -> int:
    """The length of the time axis that leads the fields of an `extend`."""
    for name, value in fields.items():
        while isinstance(value, Mapping | tuple) and not hasattr(value, "shape") and value:
            value = next(iter(value.values() if isinstance(value, Mapping) else value))
        shape = value.shape if hasattr(value, "shape") else as_array(name, value).shape
        if not shape:
            raise ValueError(f"field {name!r} has no time axis: use add() for a single step")
        return int(shape[0])
    raise ValueError("extend needs at least one named field, as in extend(obs=...)")


def _flatten(node: Any, value: Any, path: Path) -> Iterator[Any]:
    if isinstance(node, int):
        yield value
    elif isinstance(node, tuple):
        if not isinstance(value, tuple | list) or len(value) != len(node):
            raise ValueError(f"field {path_name(path)!r} must be a tuple of {len(node)}")
        for index, child in enumerate(node):
            yield from _flatten(child, value[index], (*path, index))
    else:
        if not isinstance(value, Mapping):
            raise ValueError(f"field {path_name(path)!r} must be a dict of {list(node)}")
        if value.keys() != node.keys():
            faults = [f"unknown field {path_name((*path, k))!r}" for k in value if k not in node]
            faults += [f"missing field {path_name((*path, k))!r}" for k in node if k not in value]
            raise ValueError(f"{', '.join(faults)}: the first transition had {list(node)}")
        for key, child in node.items():
            yield from _flatten(child, value[key], (*path, key))


def _nest(node: Any, values: Sequence[Any]) -> Any:
    if type(node) is tuple:
        return tuple(
            values[child] if type(child) is int else _nest(child, values) for child in node
        )
    nested = {}
    for key, child in node.items():
        nested[key] = values[child] if type(child) is int else _nest(child, values)
    return nested
