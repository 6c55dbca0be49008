"""Series that users hand over as arrays, or as NumPy files."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rbtorch._trees import as_array
from rbtorch.diagnostics.probes import default_fields
from rbtorch.replay.npz_data import NUMPY_DAMAGE

_UNNAMED = "series"
_CHECKED_AT_ONCE = 2**22


def read_arrays(path: Path, signal: str | None) -> dict[str, np.ndarray]:
    """The series of a .npy or .npz file. Nothing in it is unpickled."""
    try:
        if not zipfile.is_zipfile(path):
            return named_series(_read_npy(path), signal)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            names = _chosen(archive.files, signal)
            content = {name: _entry(archive, name) for name in names}
        return named_series(content, signal)
    except NUMPY_DAMAGE as error:
        raise ValueError(f"cannot use {path}: {error}") from None


def _read_npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except NUMPY_DAMAGE as error:
        if "Python objects" in str(error):
            raise ValueError(_object_array(_UNNAMED)) from None
        raise ValueError(f"it is truncated or damaged ({error})") from None


def _entry(archive: Any, name: str) -> np.ndarray:
    try:
        return archive[name]
    except ValueError as error:
        if "Object arrays" in str(error):
            raise ValueError(_object_array(name)) from None
        raise


def _object_array(name: str) -> str:
    return (
        f"{name!r} is an object array, which cannot be read without pickle: "
        "save numbers instead, as with np.asarray(values, dtype=float)"
    )


def _chosen(names: list[str], signal: str | None) -> list[str]:
    if signal is None:
        return default_fields(names)
    if signal not in names:
        raise ValueError(f"there is no signal {signal!r}: choose from {', '.join(names)}")
    return [signal]


def named_series(content: Any, signal: str | None) -> dict[str, np.ndarray]:
    """Checked series [steps, ...] from an array, or from a dict or record array of them."""
    if names := getattr(getattr(content, "dtype", None), "names", None):
        content = {name: content[name] for name in names}
    if not isinstance(content, Mapping):
        content = {_UNNAMED: content}
    content = {str(name): values for name, values in content.items()}
    arrays = {name: _as_array(name, content[name]) for name in _chosen(list(content), signal)}
    if not arrays:
        raise ValueError("it is empty: there is no series in it")
    # Beside its series an archive may hold settings, such as a seed or a name.
    series = {name: each for name, each in arrays.items() if each.ndim and each.dtype.kind != "U"}
    checked = {name: _checked(name, each) for name, each in (series or arrays).items()}
    return dict(sorted(checked.items(), key=lambda item: -len(item[1])))


def _as_array(name: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name!r} has masked entries, but a series must have no gaps")
    try:
        return as_array(values)
    except ValueError:
        raise ValueError(f"{name!r} is ragged: every step must have the same shape") from None


def _checked(name: str, values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        raise ValueError(_object_array(name))
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} must hold real numbers, not {values.dtype}")
    if values.size == 0:
        raise ValueError(f"{name!r} is an empty series, of shape {values.shape}")
    if values.ndim == 0:
        raise ValueError(f"{name!r} is a single number, not a series")
    if values.dtype.kind == "f":
        steps = max(_CHECKED_AT_ONCE // values[0].size, 1)
        for start in range(0, len(values), steps):
            block = values[start : start + steps]
            for place in np.argwhere(~np.isfinite(block)):
                fault = "NaN" if np.isnan(block[tuple(place)]) else "an infinite value"
                raise ValueError(f"{name!r} holds {fault} at step {start + place[0]:,}")
    return values
