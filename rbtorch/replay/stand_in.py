"""Calling an environment's method without changing the environment.

Some goal environments draw a new goal inside `compute_terminated`. Copying the whole environment
would not do: many cannot be copied, and a copy would miss later changes, as by a curriculum.
"""

import io
import pickle
from collections.abc import Callable
from types import MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

_IMMUTABLE = (str, int, float, type(None), np.number)
_LARGEST_COPIED_ARRAY = 1 << 20


def isolated(function: Callable[..., Any]) -> Callable[..., Any]:
    """An environment's method, bound to a stand-in; any other function as it is."""
    if isinstance(function, MethodType) and isinstance(function.__self__, gym.Env):
        return MethodType(function.__func__, _StandIn(function.__self__))
    return function


class _StandIn:
    """Reads as the environment does, by copying each attribute at its first use."""

    def __init__(self, env: gym.Env) -> None:
        self.__env = env

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # For `super()` and `isinstance`.
        return type(self.__env)

    def __getattr__(self, name: str) -> Any:
        declared = getattr(type(self.__env), name, None)
        if isinstance(declared, property):
            return declared.__get__(self)
        value = self.__private(getattr(self.__env, name))
        setattr(self, name, value)
        return value

    def __private(self, value: Any) -> Any:
        if isinstance(value, _IMMUTABLE):
            return value
        if isinstance(value, gym.Env):
            return self if value is self.__env else _StandIn(value)
        if isinstance(value, MethodType) and isinstance(value.__self__, gym.Env):
            return MethodType(value.__func__, self.__private(value.__self__))
        try:
            writer = _Writer(stream := io.BytesIO(), self.__private)
            writer.dump(value)
            return _Reader(io.BytesIO(stream.getvalue()), writer.shared).load()
        except Exception:  # Such as a handle to a native simulator.
            return value


class _Writer(pickle.Pickler):
    """Copies in memory. Unlike `copy.deepcopy`, a pickler can leave chosen parts shared."""

    def __init__(self, stream: io.BytesIO, stand_in_for: Callable[[gym.Env], Any]) -> None:
        super().__init__(stream)
        self.shared: list[Any] = []
        self._stand_in_for = stand_in_for

    def persistent_id(self, part: Any) -> int | None:
        if isinstance(part, _IMMUTABLE):
            return None
        if isinstance(part, gym.Env):
            part = self._stand_in_for(part)
        elif not _must_be_shared(part):
            return None
        self.shared.append(part)
        return len(self.shared) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream)
        self._shared = shared

    def persistent_load(self, index: int) -> Any:
        return self._shared[index]


def _must_be_shared(part: Any) -> bool:
    """Code and networks, large arrays, and objects whose copy would close a resource as it went."""
    if isinstance(part, np.ndarray):
        return part.nbytes > _LARGEST_COPIED_ARRAY
    return callable(part) or isinstance(part, ModuleType) or hasattr(type(part), "__del__")
