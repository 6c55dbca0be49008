"""Which devices can be used, and moving tensors to them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rbtorch._casts import cast
from rbtorch._trees import as_array

Device = str | torch.device
_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def usable_device(device: Device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"the device {str(device)!r} cannot be used: {cause}") from None


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def to_device(tensor: Tensor, device: torch.device, non_blocking: bool = False) -> Tensor:
    """`tensor` on `device`; as float32 if that has no float64, like Apple's MPS."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        narrow, lost = cast(tensor.numpy(force=True), np.dtype(np.float32))
        if lost.size:
            raise ValueError(f"{device} has no float64, and float32 cannot hold {lost[0]}")
        tensor = torch.from_numpy(narrow)
    return tensor.to(device, non_blocking=non_blocking)


def is_on(device: torch.device | None, value: Any) -> bool:
    return isinstance(value, Tensor) and value.device == device


def as_bits(tensor: Tensor) -> Tensor:
    """A view as plain integers, which every device can index, compare and fill."""
    return tensor.view(_INTEGERS[tensor.element_size()])


def along(mask: Tensor, values: Tensor) -> Tensor:
    """`mask`, shaped to broadcast over the axes that `values` has after its own."""
    return mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))


def upload(arrays: Sequence[Any], device: torch.device) -> list[Tensor]:
    """Arrays as tensors on `device`, in one transfer. Tensors among them stay as they are."""
    values = list(arrays)
    moving = [index for index, each in enumerate(values) if not isinstance(each, Tensor)]
    if moving:
        moving.sort(key=lambda index: -values[index].itemsize)  # Which keeps each one aligned.
        parts = [np.ascontiguousarray(values[index]).ravel().view(np.uint8) for index in moving]
        # CUDA has copied unpinned memory by the time it returns, so the host need not wait.
        block = torch.from_numpy(np.concatenate(parts)).to(device, None, device.type == "cuda")
        for index, part in zip(moving, block.split([*map(len, parts)]), strict=True):
            array = values[index]
            dtype = getattr(torch, array.dtype.name)
            values[index] = (part.view(dtype) if len(part) else part.to(dtype)).reshape(array.shape)
    return values


def download(tensors: Sequence[Any]) -> list[Any]:
    """Tensors as arrays, in one transfer. Other values among them stay as they are."""
    values: list[Any] = [as_array(x) if isinstance(x, Tensor) and x.is_cpu else x for x in tensors]
    moving = [index for index, each in enumerate(values) if isinstance(each, Tensor)]
    if moving:
        for index in moving:
            each = values[index].detach()
            each = each.float() if each.dtype == torch.bfloat16 else each
            values[index] = each.clone(memory_format=torch.contiguous_format)
        moving.sort(key=lambda index: -values[index].element_size())
        parts = [values[index].view(-1).view(torch.uint8) for index in moving]
        block, start = torch.cat(parts).numpy(force=True), 0
        for index, part in zip(moving, parts, strict=True):
            dtype, shape = str(values[index].dtype).removeprefix("torch."), values[index].shape
            values[index] = block[start : start + len(part)].view(dtype).reshape(shape)
            start += len(part)
    return values
