"""A private copy of the global random streams: Python's, NumPy's, torch's and accelerators'."""

import ctypes
import random
from typing import Any, Self

import numpy as np
import torch
from numpy.random import mtrand

#: The 624 words of a Mersenne Twister's state.
_TWISTER_BYTES = 624 * 4


class GlobalStreams:
    """Inside `with`, the global streams are this object's; afterwards the caller's are back.

    They start from `seed`, and each `with` goes on where the last one stopped.
    """

    def __init__(self, seed: int, device: str = "cpu") -> None:
        self._seed = seed
        self._device_type = device.partition(":")[0]
        # Swapping NumPy's generator is far quicker than setting its state.
        self._twister = np.random.MT19937(0)
        self._seeded: dict[str, Any] = {}
        self._own: dict[str, Any] = {}
        self._callers: dict[str, Any] = {}

    def __enter__(self) -> Self:
        self._callers = self._capture()
        self._callers_generator = mtrand.get_bit_generator()
        if self._own:
            self._install(self._own, self._twister)
        else:
            mtrand.set_bit_generator(self._twister)
            # Two seeds, since both libraries run the same generator.
            random.seed(self._seed + 2**32)
            np.random.seed(self._seed % 2**32)
            torch.default_generator.manual_seed(self._seed)
            for module in self._accelerators().values():
                getattr(module, "manual_seed_all", module.manual_seed)(self._seed)
            self._seeded = {
                "python": random.getstate(),
                "numpy": self._twister_words(),
                "torch": torch.get_rng_state(),
            }
        return self

    def __exit__(self, *_: object) -> None:
        self._own = self._capture()
        self._install(self._callers, self._callers_generator)
        self._callers = {}

    def drawn_from(self, *, count_torch: bool = False) -> bool:
        """Whether anything has used Python's or NumPy's stream since they were seeded."""
        active, seeded = bool(self._callers), self._seeded
        if (random.getstate() if active else self._own["python"]) != seeded["python"]:
            return True
        if self._twister_words() != seeded["numpy"]:  # The first draw renews them all.
            return True
        return count_torch and not torch.equal(
            torch.get_rng_state() if active else self._own["torch"], seeded["torch"]
        )

    def get_state(self) -> dict[str, Any]:
        """As they were at the end of the last `with`."""
        return self._own

    def set_state(self, state: dict[str, Any]) -> None:
        """For the next `with`. A stream that `state` lacks stays as it is."""
        self._own = self._own | state
        self._twister.state = self._own["numpy"]

    def _twister_words(self) -> bytes:
        """Read in place: NumPy's own copy takes longer than a few steps of CartPole."""
        return ctypes.string_at(self._twister.ctypes.state_address, _TWISTER_BYTES)

    def _accelerators(self) -> dict[str, Any]:
        """The run's own and any other in use. Asking an idle one would start it."""
        modules = {kind: getattr(torch, kind, None) for kind in ("cuda", "xpu", self._device_type)}
        return {
            kind: module
            for kind, module in modules.items()
            if module is not None and hasattr(module, "get_rng_state")
            if (module.is_available() if kind == self._device_type else module.is_initialized())
        }

    def _capture(self) -> dict[str, Any]:
        state = {
            "python": random.getstate(),
            "numpy": np.random.get_state(legacy=False),
            "torch": torch.get_rng_state(),
        }
        for kind, module in self._accelerators().items():
            state[kind] = [module.get_rng_state(index) for index in range(module.device_count())]
        return state

    def _install(self, state: dict[str, Any], generator: np.random.BitGenerator) -> None:
        random.setstate(state["python"])
        mtrand.set_bit_generator(generator)
        if state["numpy"]["has_gauss"]:  # The spare normal number is not in the generator.
            np.random.set_state(state["numpy"])
        torch.set_rng_state(state["torch"])
        for kind, module in self._accelerators().items():
            for index, each in enumerate(state.get(kind, [])[: module.device_count()]):
                module.set_rng_state(each, index)
