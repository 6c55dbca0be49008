"""Where an agent computes: its device, its float dtype, and that device's random stream."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


class Placed(nn.Module):
    """A module that knows where `.to()`, `.double()` and their like have put it."""

    def __init__(self, device: str | torch.device = "cpu") -> None:
        super().__init__()
        self.device = torch.device(device)
        self.float_dtype = torch.get_default_dtype()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **options: Any) -> Self:
        super()._apply(fn, *args, **options)
        before = torch.empty(0, dtype=self.float_dtype, device=self.device)
        after = fn(before)
        self.float_dtype = after.dtype
        if after.device != before.device:
            self.device = after.device
        return self

    def load_state_dict(self, *args: Any, **options: Any) -> Any:
        """Load weights. With `assign=True`, the module follows them to their device and dtype.

        Args:
            *args: As for `torch.nn.Module.load_state_dict`.
            **options: Its keyword arguments.

        Returns:
            The missing and the unexpected keys.
        """
        before = {(each.device, each.dtype) for each in self.parameters()}
        result = super().load_state_dict(*args, **options)
        after = {(each.device, each.dtype) for each in self.parameters()}
        if after != before and len(after) == 1:
            self.to(*after.pop())
        return result


@functools.cache
def widest_float(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that has none, such as Apple's MPS."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def sent_to(device: torch.device, array: np.ndarray) -> Tensor:
    """`array` on `device`, in float32 if it is float64 and the device has none."""
    tensor = torch.from_numpy(array)
    if device == _CPU:
        return tensor
    return tensor.to(device, widest_float(device) if tensor.dtype == torch.float64 else None)


class Constants:
    """Arrays that are copied to a device once, and keep their dtype whatever the networks' is."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self._arrays = arrays
        self._copies: dict[torch.device, list[Tensor]] = {}
        self.on(_CPU)

    def on(self, device: torch.device) -> list[Tensor]:
        if device not in self._copies:
            self._copies[device] = [sent_to(device, np.array(each)) for each in self._arrays]
        return self._copies[device]


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Torch draws from `seed`, on the CPU and on `device`, and then goes on as if it had not."""
    with ExitStack() as afterwards:
        afterwards.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            backend = torch.get_device_module(device)
            afterwards.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield


_CPU = torch.device("cpu")
