"""Observations and batches as an agent reads them, with no silent cast or broadcast."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from rbtorch._casts import in_space
from rbtorch._trees import as_array
from rbtorch.agents.parts.placement import sent_to
from rbtorch.replay import Batch

_COUNTED = (spaces.Discrete, spaces.MultiDiscrete)


def as_tensors(space: Space, obs: Any, device: torch.device, add_axis: bool = False) -> Any:
    """Observations led by an environment axis, or with `add_axis` a single one, as tensors."""
    if space.shape is None:
        if isinstance(space, spaces.Dict):
            return {key: as_tensors(space[key], obs[key], device, add_axis) for key in space}
        if isinstance(space, spaces.Tuple):
            parts = zip(space, obs, strict=True)
            return tuple(as_tensors(part, value, device, add_axis) for part, value in parts)
    if not isinstance(obs, Tensor):
        obs = sent_to(device, observed(space, obs))
    elif add_axis or (not (obs.is_floating_point() and _has_floats(space)) and can_look_at(obs)):
        obs = sent_to(device, observed(space, as_array(obs)))
    if obs.shape[0 if add_axis else 1 :] != space.shape:
        raise ValueError(f"an observation of shape {tuple(obs.shape)} does not fit {space}")
    return obs[None] if add_axis else obs if obs.device == device else obs.to(device)


def _has_floats(space: Any) -> bool:
    return space.dtype.kind == "f"


def can_look_at(values: Tensor) -> bool:
    """Reading a value would stall an accelerator, and cannot be traced."""
    return values.is_cpu and not torch.compiler.is_compiling() and not torch.jit.is_tracing()


def observed(space: Space, obs: Any) -> np.ndarray:
    """A copy in the space's dtype: torch refuses the read-only and flipped arrays of some tasks."""
    array = in_space(obs, space, "the agent got an observation")
    if isinstance(space, _COUNTED) and array.shape[array.ndim - space.start.ndim :] == space.shape:
        index = array - space.start
        count = space.n if isinstance(space, spaces.Discrete) else space.nvec
        if ((index < 0) | (index >= count)).any():
            warnings.warn(
                f"an observation lies outside {space}, so it has no features of its own",
                stacklevel=1,
            )
    return array


def check_batch(batch: Batch) -> None:
    if not hasattr(batch, "weights"):
        raise TypeError(
            f"an agent needs a Batch, not a {type(batch).__name__}, which has no importance "
            "weights or n-step lengths: use batch.to(device), batch.copy() or batch | {...}, "
            "or give rows of your own as rbtorch.replay.Batch(fields)"
        )
    if batch.weights.ndim != 1:
        raise ValueError(f"batch.weights must have shape [rows], not {list(batch.weights.shape)}")


def per_row(values: Tensor, name: str) -> Tensor:
    """`[rows]`, from a field with one number a row, such as `[rows, 1]`."""
    if values.ndim == 1:
        return values
    if values.ndim == 0 or values.numel() != len(values):
        raise ValueError(
            f"an agent needs one number a row in {name!r}, but it has shape {list(values.shape)}"
        )
    return values.reshape(-1)


def terminated(batch: Batch) -> Tensor:
    flags = per_row(batch["terminated"], "terminated")
    return flags if flags.dtype == torch.bool else whole(flags, "'terminated'").bool()


def whole(values: Tensor, what: str) -> Tensor:
    """Indices or flags as int64. They may be stored as floats, but not with a fraction."""
    if values.dtype == torch.int64:
        return values
    result = values.long()
    if values.is_floating_point() and can_look_at(values) and (lost := result != values).any():
        raise ValueError(f"{what} must be a whole number, not {values[lost][0].item():.7g}")
    return result


def join_tensors(parts: Sequence[Any], axis: int = 0) -> Any:
    """Nests of tensors end to end. Whatever else they hold is the same in all."""
    first = parts[0]
    if isinstance(first, Tensor):
        return torch.cat(list(parts), axis)
    if isinstance(first, Mapping):
        return {key: join_tensors([part[key] for part in parts], axis) for key in first}
    if isinstance(first, tuple | list):
        return tuple(join_tensors(branches, axis) for branches in zip(*parts, strict=True))
    return first
