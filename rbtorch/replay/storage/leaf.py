"""One array of a row: its shape and dtype, and the values that it accepts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rbtorch import _trees
from rbtorch._casts import cast
from rbtorch._trees import Path
from rbtorch.replay.devices import is_on

_INTEGERS = [f"{sign}int{bits}" for sign in ("u", "") for bits in (8, 16, 32, 64)]
_DTYPE_NAMES = ["bool", *_INTEGERS, "float16", "bfloat16", "float32", "float64"]


def dtype_name(dtype: Any) -> str:
    """The common name of a torch or NumPy dtype."""
    is_named = isinstance(dtype, torch.dtype | str)
    name = str(dtype).removeprefix("torch.") if is_named else np.dtype(dtype).name
    if name not in _DTYPE_NAMES:
        raise TypeError(f"a buffer cannot store the dtype {name}")
    return name


def path_name(path: Path) -> str:
    return "/".join(map(str, path))


@dataclass
class Leaf:
    path: Path
    shape: tuple[int, ...]
    dtype_name: str
    #: Learnt from Python ints, which do not tell whether fractions will follow.
    provisional: bool = False

    def __post_init__(self) -> None:
        self.name = path_name(self.path)
        # NumPy has no bfloat16, so those bits are kept as int16.
        self.is_bfloat16 = dtype_name(self.dtype_name) == "bfloat16"
        self.dtype = np.dtype("int16" if self.is_bfloat16 else self.dtype_name)
        self.torch_dtype: torch.dtype = getattr(torch, self.dtype_name)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize

    @classmethod
    def learn(cls, path: Path, value: Any, lead: tuple[int, ...], dtype: str | None) -> "Leaf":
        """The leaf that a first value implies, after its leading time and environment axes."""
        array = as_array(path_name(path), value)
        if array.shape[: len(lead)] != lead:
            raise ValueError(
                f"field {path_name(path)!r} has shape {array.shape}, "
                f"but must start with the axes {lead}"
            )
        shape = array.shape[len(lead) :]
        sample = value
        while isinstance(sample, list | tuple) and sample:
            sample = sample[0]
        if dtype is not None:
            return cls(path, shape, dtype)
        if hasattr(sample, "dtype"):
            return cls(path, shape, dtype_name((value if sample is value else array).dtype))
        if array.dtype.kind == "f":
            return cls(path, shape, "float32")
        return cls(path, shape, array.dtype.name, provisional=array.dtype == np.int64)

    def convert(self, value: Any, lead: tuple[int, ...]) -> np.ndarray:
        """`value` in this leaf's dtype, if nothing is lost beyond the rounding of floats.

        A provisional leaf hands back fractions as they are, for the caller to widen it.
        """
        is_stored_type = type(value) is np.ndarray and value.dtype is self.dtype
        array = value if is_stored_type else as_array(self.name, value)
        if array.shape != lead + self.shape:
            raise ValueError(
                f"field {self.name!r} has shape {array.shape}, but {lead + self.shape} is expected"
            )
        if self.is_bfloat16:
            rounded = torch.tensor(array.copy(), dtype=torch.bfloat16)
            if (lost := rounded.isinf().numpy() & np.isfinite(array)).any():
                raise self._cannot_hold(array[lost])
            return rounded.view(torch.int16).numpy()
        if array.dtype == self.dtype:
            return array
        converted, lost = cast(array, self.dtype)
        if not lost.size:
            return converted
        if self.provisional and array.dtype.kind == "f":
            return array
        raise self._cannot_hold(lost)

    def convert_on(self, device: torch.device | None, value: Any, lead: tuple[int, ...]) -> Any:
        """As `convert`, but a tensor on `device` stays there unless its values must be checked.

        A float that a narrower float cannot hold becomes infinite: only a read could tell.
        """
        if is_on(device, value) and value.shape == lead + self.shape:
            name = str(value.dtype).removeprefix("torch.")
            is_plain = name in _DTYPE_NAMES and value.layout == torch.strided
            if is_plain and (
                "float" in self.dtype_name
                or ("float" not in name and np.can_cast(name, self.dtype))
            ):
                return value.detach().to(self.torch_dtype)
        return self.convert(value, lead)

    def _cannot_hold(self, values: np.ndarray) -> ValueError:
        return ValueError(
            f"field {self.name!r} is stored as {self.dtype_name}, which cannot hold "
            f"{values.flat[0]}; choose its type with dtypes={{{self.name!r}: ...}}"
        )

    def tensor(self, numbers: np.ndarray) -> torch.Tensor:
        """Computed values as a batch holds this leaf."""
        if self.is_bfloat16:
            return torch.from_numpy(numbers).bfloat16().contiguous()
        return torch.from_numpy(np.ascontiguousarray(numbers, self.dtype))

    def to_numbers(self, stored: np.ndarray) -> np.ndarray:
        """Stored values as NumPy can compute with them."""
        if self.is_bfloat16:
            return torch.tensor(stored).view(torch.bfloat16).float().numpy()
        return stored


def as_array(name: str, value: Any) -> np.ndarray:
    """A tensor, array, list or scalar as a numeric array on the host, without its gradient."""
    try:
        array = _trees.as_array(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"field {name!r} is not one array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        what = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"field {name!r} must hold real numbers or booleans, not {what}")
    return array
