"""Which devices can be used, and moving tensors to them."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from rbtorch._casts import cast

Device = str | torch.device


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
