"""Turning the rows that enter a buffer into the few numbers a row that the monitor follows."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from rbtorch._jit import kernel
from rbtorch._trees import as_array, leaves, map_leaves, row_count, take_rows

Probe = Callable[[dict[str, Any]], Any]

DEFAULT_FIELDS = ("obs", "action", "reward")
MAX_COMPONENTS = 32
_IMAGE_PROJECTIONS = 8
_FLAGS = ("terminated", "truncated", "done")


def default_fields(names: list[str]) -> list[str]:
    """The usual three if there is an `obs`; otherwise all but next values and episode flags."""
    if "obs" in names:
        return [name for name in DEFAULT_FIELDS if name in names]
    return [name for name in names if not name.startswith("next_") and name not in _FLAGS] or names


def checked_probes(probes: Any) -> dict[str, Probe]:
    if not isinstance(probes, Mapping):
        raise TypeError(f"probes must be a dict of name: function, not {type(probes).__name__}")
    if not probes:
        raise ValueError("probes is empty; leave it out to follow obs, action and reward")
    for name, probe in probes.items():
        if not isinstance(name, str) or not callable(probe):
            raise TypeError(f"probes must map names to functions, but maps {name!r} to {probe!r}")
    return dict(probes)


class Components:
    """Reads a signal [rows, ...], or a tree of them, as at most 32 columns.

    Of a long vector it keeps a fixed random choice of entries. An image's few moving pixels could
    escape such a choice, so an image is first projected on a few random directions.
    """

    def __init__(self, example: Any) -> None:
        rng, signs = np.random.default_rng(0), np.array([-1, 1], np.int16)
        self._projections = {
            path: rng.choice(signs, (math.prod(leaf.shape[1:]), _IMAGE_PROJECTIONS)).T.copy()
            for path, leaf in leaves(example)
            if leaf.ndim > 2 and math.prod(leaf.shape[1:]) > MAX_COMPONENTS
        }
        first_row = self._flatten(take_rows(example, slice(1)))[0]
        self._order = rng.permutation(len(first_row))
        self._columns = np.sort(self._order[:MAX_COMPONENTS])
        # Counting from the first row keeps a small variance on a large mean from being rounded off.
        self.origin = np.nan_to_num(first_row, nan=0, posinf=0, neginf=0)

    def __len__(self) -> int:
        return len(self._columns)

    def keep_at_most(self, limit: int) -> None:
        self._columns = np.sort(self._order[: min(limit, len(self))])

    def __call__(self, signal: Any) -> np.ndarray:
        return self._flatten(signal)[:, self._columns] - self.origin[self._columns]

    def _flatten(self, signal: Any) -> np.ndarray:
        columns = []
        for path, leaf in leaves(signal):
            flat = leaf.reshape(len(leaf), -1)
            signs = self._projections.get(path)
            if signs is not None and flat.dtype == np.uint8:
                flat = _project_bytes(np.ascontiguousarray(flat), signs)
            elif signs is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    flat = flat.astype(np.float32) @ signs.T.astype(np.float32)
            columns.append(flat)
        return np.concatenate(columns, axis=1, dtype=np.float64)


@kernel()
def _project_bytes(rows: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """`rows @ signs.T` in whole numbers, which spares turning each image to floats."""
    if rows.shape[1] != signs.shape[1]:
        raise ValueError("the images have changed in size")
    sums = np.empty((len(rows), len(signs)), np.int32)
    for row in range(len(rows)):
        for direction in range(len(signs)):
            # In this form it compiles to vector instructions.
            pixels, weights, total = rows[row], signs[direction], np.int32(0)
            for place in range(len(pixels)):
                total = np.int32(total + pixels[place] * weights[place])
            sums[row, direction] = total
    return sums


class ProbeSet:
    """All of a monitor's probes, as one function from rows to a matrix of at most `budget` columns.

    Without `functions`, each default field is a probe.
    """

    def __init__(self, functions: dict[str, Probe] | None, example: dict, budget: int) -> None:
        self._functions = functions
        self.fields = list(example) if functions else default_fields(list(example))
        self.components = {
            name: Components(self._signal(name, example)) for name in functions or self.fields
        }
        self._flags = [name for name in _FLAGS if name in example]
        self.fields += [name for name in self._flags if name not in self.fields]
        for name, each in self.components.items():
            if len(each) == 0:
                raise ValueError(f"probe {name!r} gives no values")

        limit = MAX_COMPONENTS
        while (
            limit > 1 and sum(min(len(each), limit) for each in self.components.values()) > budget
        ):
            limit -= 1
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, each in self.components.items():
            each.keep_at_most(limit)
            self.columns[name] = slice(self.width, self.width + len(each))
            self.width += len(each)

    def __call__(self, fields: dict) -> np.ndarray:
        values = np.empty((row_count(fields), self.width), np.float32)
        for name, components in self.components.items():
            try:
                with np.errstate(over="ignore"):  # What overflows is reported as non-finite.
                    values[:, self.columns[name]] = components(self._signal(name, fields))
            except Exception as error:
                # It worked on the first rows, and a diagnostic must not end a long run.
                warnings.warn(f"probe {name!r} failed: {error!r}", RuntimeWarning, stacklevel=2)
                values[:, self.columns[name]] = np.nan
        return values

    def episode_ends(self, fields: dict) -> np.ndarray:
        ends = np.zeros(row_count(fields), bool)
        for _, flag in leaves({name: fields[name] for name in self._flags}):
            ends |= flag.reshape(len(ends), -1).all(axis=1)
        return ends

    def _signal(self, name: str, fields: dict) -> Any:
        if self._functions is None:
            return fields[name]
        with torch.no_grad():
            signal = map_leaves(as_array, self._functions[name](map_leaves(torch.tensor, fields)))
        rows = row_count(fields)
        for _, leaf in leaves(signal):
            if leaf.dtype.kind not in "biuf":
                raise TypeError(f"probe {name!r} must return real numbers, not {leaf.dtype}")
            if leaf.shape[:1] != (rows,):
                raise ValueError(
                    f"probe {name!r} must keep the leading row axis: "
                    f"given {rows} rows it returned shape {leaf.shape}"
                )
        return signal
