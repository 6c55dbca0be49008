"""Walking, comparing and storing an environment's spaces."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces
from gymnasium.vector import VectorEnv

from rbtorch._state import load_state, save_state


class Spaces(NamedTuple):
    """All that an agent needs to know of an environment."""

    observation_space: Space
    action_space: Space

    @classmethod
    def of(cls, env: Any) -> "Spaces":
        if isinstance(env, VectorEnv):
            return cls(env.single_observation_space, env.single_action_space)
        return cls(env.observation_space, env.action_space)

    @classmethod
    def load(cls, path: Path) -> "Spaces":
        return cls(*map(_rebuilt, load_state(path, kind="spaces")))

    def save(self, path: Path) -> None:
        save_state(path, [_described(each) for each in self], kind="spaces")

    def digest(self) -> str:
        """A text that is the same for equal spaces, in any process."""
        text = json.dumps([*map(_described, self), str(self)], default=np.ndarray.tolist)
        return hashlib.sha256(text.encode()).hexdigest()

    def misfit(self, other: "Spaces") -> str | None:
        """Why a policy for these spaces cannot act in the other's."""
        if not _alike(self.observation_space, other.observation_space):
            return f"its observations are {other.observation_space}, not {self.observation_space}"
        if self.action_space != other.action_space:
            return f"its actions are {other.action_space}, not {self.action_space}"
        return None


def map_parts(
    function: Callable[[str, Any, Any], Any], space: Space, value: Any, name: str = "obs"
) -> Any:
    """`function(name, space, value)` for each array of a value, nested as `space` is."""
    if isinstance(space, spaces.Dict):
        return {key: map_parts(function, space[key], value[key], f"{name}/{key}") for key in space}
    if isinstance(space, spaces.Tuple):
        parts = enumerate(zip(space, value, strict=True))
        return tuple(map_parts(function, *part, f"{name}/{index}") for index, part in parts)
    return function(name, space, value)


def _alike(one: Space, other: Space) -> bool:
    """Equal, but for the bounds and precision of a Box."""
    if isinstance(one, spaces.Dict) and isinstance(other, spaces.Dict):
        return set(one) == set(other) and all(_alike(one[key], other[key]) for key in one)
    if isinstance(one, spaces.Tuple) and isinstance(other, spaces.Tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    if isinstance(one, spaces.Box) and isinstance(other, spaces.Box):
        return one.shape == other.shape and np.dtype(one.dtype).kind == np.dtype(other.dtype).kind
    return one == other


def _described(space: Any) -> tuple[Any, ...]:
    if isinstance(space, spaces.Dict):
        return "Dict", {key: _described(part) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return "Tuple", [_described(part) for part in space]
    if isinstance(space, spaces.Box):
        return "Box", space.low, space.high
    if isinstance(space, spaces.Discrete):
        return "Discrete", int(space.n), int(space.start), np.dtype(space.dtype).name
    if isinstance(space, spaces.MultiDiscrete):
        return "MultiDiscrete", space.nvec, space.start
    return "MultiBinary", np.asarray(space.n).tolist()


def _rebuilt(description: Any) -> Space:
    match description:
        case "Dict", parts:
            return spaces.Dict([(key, _rebuilt(part)) for key, part in parts.items()])
        case "Tuple", parts:
            return spaces.Tuple(map(_rebuilt, parts))
        case "Box", low, high:
            return spaces.Box(low, high, low.shape, low.dtype)
        case "Discrete", n, start, dtype:
            # Older releases of Gymnasium take no dtype here.
            return spaces.Discrete(n, start=start, **({} if dtype == "int64" else {"dtype": dtype}))
        case "MultiDiscrete", counts, start:
            return spaces.MultiDiscrete(counts, counts.dtype, start=start)
        case "MultiBinary", n:
            return spaces.MultiBinary(n)
    raise ValueError(f"{description!r} describes no space")
