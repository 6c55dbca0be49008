"""The one conversion for values that an environment gives: it loses nothing but rounding."""

from typing import Any

import numpy as np


def cast(array: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """`array` in `dtype`, and those of its values that did not survive."""
    with np.errstate(all="ignore"):
        result = array.astype(dtype)
    lost = np.isinf(result) & np.isfinite(array) if dtype.kind == "f" else result != array
    return result, array[lost]


def in_space(value: Any, space: Any, what: str) -> np.ndarray:
    """A copy of `value` in the dtype of a Gymnasium space. `what` opens any error."""
    array = np.array(value)
    if array.dtype == space.dtype:
        return array
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} of {type(value).__name__}, but its space {space} holds numbers")
    result, lost = cast(array, np.dtype(space.dtype))
    if lost.size:
        raise ValueError(
            f"{what} with the value {lost[0]:.7g}, which its space {space} cannot hold: "
            "a wrapper that changes the values must change the space too"
        )
    return result
