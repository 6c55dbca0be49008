"""Checks of array arguments, with errors that name the argument and the entry at fault."""

import numpy as np
from numpy.typing import ArrayLike

# Loose enough for a float32 softmax.
_SUM_TOLERANCE = 1e-5


def checked_floats(name: str, values: ArrayLike) -> np.ndarray:
    """`values` as a float64 array that is finite and not empty."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    array = array.astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        index = _first(~np.isfinite(array))
        raise ValueError(f"{_entry(name, index)} is {array[index]}; it must be finite")
    return array


def checked_probabilities(name: str, values: ArrayLike) -> np.ndarray:
    """A copy of `values`, which must be distributions along the last axis, summing to exactly 1."""
    array = checked_floats(name, values)
    if (array < 0).any():
        index = _first(array < 0)
        raise ValueError(f"{_entry(name, index)} is {array[index]:g}, a negative probability")
    sums = np.asarray(array.sum(axis=-1))
    wrong = np.abs(sums - 1) > _SUM_TOLERANCE
    if wrong.any():
        index = _first(wrong)
        raise ValueError(f"{_entry(name, index)} must sum to 1, but sums to {sums[index]:.6g}")
    return array / sums[..., None]


def checked_autocovariance(c_z: ArrayLike) -> np.ndarray:
    """`c_z` as an array [lags] or [lags, components]."""
    array = checked_floats("c_z", c_z)
    if array.ndim not in (1, 2):
        raise ValueError(f"c_z must have shape [lags] or [lags, components], not {array.shape}")
    if (array[0] < 0).any():
        raise ValueError("c_z[0] is a variance and cannot be negative")
    return array


def checked_lags(lags: ArrayLike) -> np.ndarray:
    """`lags` as int64, in the shape given."""
    array = checked_floats("lags", lags)
    if (array % 1 != 0).any():
        raise ValueError(f"lags must be whole numbers, not {array[array % 1 != 0].flat[0]:g}")
    return array.astype(np.int64)


def _first(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _entry(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name
