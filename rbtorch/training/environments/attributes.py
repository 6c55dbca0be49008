"""What an environment and its wrappers carry from one episode to the next, in attributes."""

import copy
import hashlib
import io
import logging
import pickle
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from types import BuiltinFunctionType, CellType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec

from rbtorch._gym import layers
from rbtorch._state import can_be_saved
from rbtorch.training.environments.plain_values import NotPlainError, freeze, thaw

#: A seeded reset renews all that matters in the classes of these modules.
_FORGETFUL_MODULES = (
    "gymnasium.envs.classic_control.",
    "gymnasium.envs.toy_text.",
    "gymnasium.envs.mujoco.",
    "gymnasium.envs.box2d.lunar_lander",
    "gymnasium.envs.box2d.bipedal_walker",
    "gymnasium.wrappers.rendering",
    "rbtorch.",
)
_FORGETFUL_WRAPPERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.TimeLimit,
)
_NO_STATE = (
    gym.Env,
    gym.vector.VectorEnv,
    EnvSpec,
    type,
    ModuleType,
    MethodType,
    BuiltinFunctionType,
)
_OUTPUTS = (io.IOBase, logging.Logger)
_BOOKKEEPING = {"_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs", "_np_random_seed"}
_MAX_DEPTH = 5


class EnvMemory:
    """Copies, restores and compares attributes, by paths such as "4.NormalizeReward.return_rms".

    Only those that have changed since `mark` count, so handles and settings are left alone.
    """

    def __init__(self, env: Any, *, mid_episode: bool = False) -> None:
        self._layers = {
            f"{index}.{type(layer).__name__}": layer
            for index, layer in enumerate(layers(env))
            if mid_episode or not _forgets(layer)
        }
        #: Whether every layer is known to depend on its seed alone.
        self.is_empty = not self._layers
        self._marked: dict[str, str | None] = {}

    def mark(self) -> None:
        """Call after the first reset, which a resumed run repeats."""
        self._marked = self._digests()

    def copy(self) -> dict[str, Any]:
        if self.is_empty:
            return {}
        return {path: frozen for path, _, _, frozen in self._attributes() if frozen is not _OTHER}

    def changes_in(self, copy: dict[str, Any]) -> dict[str, Any]:
        return {
            path: each for path, each in copy.items() if _digest(each) != self._marked.get(path)
        }

    def restore(self, changes: dict[str, Any]) -> None:
        owners = dict(self._layers)
        for path, owner, name, _ in self._attributes():
            owners[path.removesuffix(f".{name}")] = owner
        for path, frozen in changes.items():
            parent, _, name = path.rpartition(".")
            # What cannot be put back shows when the fingerprints are compared.
            with suppress(AttributeError, KeyError, TypeError, ValueError):
                owner = owners[parent]
                if name in (members := _members(owner)) or not hasattr(owner, name):
                    setattr(owner, name, thaw(frozen, members.get(name)))

    def fingerprint(self) -> dict[str, str | None]:
        """A digest of each attribute that has changed, and None for each that cannot be read."""
        return {
            path: digest
            for path, digest in self._digests().items()
            if digest is None or digest != self._marked.get(path)
        }

    def unrestored(self, saved: dict[str, str | None] | None) -> list[str]:
        """The attributes that differ from a saved fingerprint, or may."""
        now = self.fingerprint()
        if saved is None:  # An older checkpoint restores the simulator alone.
            paths = [path for path in now if not path.startswith("0.")]
        else:
            paths = [p for p in now | saved if now.get(p) is None or now[p] != saved.get(p)]
        return list(dict.fromkeys(path.partition(".")[2] for path in paths))

    def _digests(self) -> dict[str, str | None]:
        return {
            path: _digest(_members(owner)[name] if frozen is _OTHER else frozen)
            for path, owner, name, frozen in self._attributes()
        }

    def _attributes(self) -> Iterator[tuple[str, Any, str, Any]]:
        seen: set[int] = set()
        for path, layer in self._layers.items():
            yield from _walk(path, layer, seen, _MAX_DEPTH)


class Snapshots:
    """An environment's state in mid-episode: what its layers offer, and their plain attributes."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._savers = [each for each in layers(env) if _offers_state(each)]
        # Gymnasium's own vector tasks offer nothing, and keep all that they have in attributes.
        simulator = layers(env)[0]
        is_plain = type(simulator).__module__.startswith("gymnasium.envs.classic_control.")
        self._is_whole = bool(self._savers) or (is_plain and hasattr(simulator, "num_envs"))

    def take(self) -> dict[str, Any] | None:
        """None if the environment offers no state that can be saved."""
        try:
            offered = [each.get_state() for each in self._savers]
        except (TypeError, NotImplementedError):  # A method of that name with another meaning.
            return None
        if not (self._is_whole and can_be_saved(offered)):
            return None
        return {"offered": copy.deepcopy(offered), "attributes": self._memory().copy()}

    def restore(self, state: dict[str, Any], device: torch.device | None = None) -> None:
        for layer, own in zip(self._savers, state["offered"], strict=True):
            layer.set_state(_on(device, own))
        memory = self._memory()
        memory.mark()  # Only what `set_state` left out is put back after it.
        memory.restore(memory.changes_in(state["attributes"]))

    def of_wrappers(self) -> dict[str, Any]:
        return {path: each for path, each in self._memory().copy().items() if path[:2] != "0."}

    def restore_wrappers(self, attributes: dict[str, Any]) -> None:
        self._memory().restore(attributes)

    def _memory(self) -> EnvMemory:
        return EnvMemory(self._env, mid_episode=True)


def _offers_state(layer: Any) -> bool:
    return all(callable(getattr(type(layer), name, None)) for name in ("get_state", "set_state"))


def _on(device: torch.device | None, state: Any) -> Any:
    """A checkpoint gives its tensors back on the CPU."""
    if isinstance(state, dict):
        return {key: _on(device, each) for key, each in state.items()}
    if isinstance(state, list | tuple):
        return type(state)(_on(device, each) for each in state)
    # A generator's state is bytes, which stay on the CPU.
    is_moved = device and isinstance(state, torch.Tensor) and state.dtype != torch.uint8
    return state.to(device) if is_moved else state


def _forgets(layer: Any) -> bool:
    kind = type(layer)
    return kind in _FORGETFUL_WRAPPERS or kind.__module__.startswith(_FORGETFUL_MODULES)


#: Stands for a value that can at best be compared.
_OTHER = object()


def _walk(path: str, owner: Any, seen: set[int], depth: int) -> Iterator[tuple[str, Any, str, Any]]:
    for name, value in _members(owner).items():
        if name in _BOOKKEEPING or isinstance(value, _NO_STATE + _OUTPUTS):
            continue
        try:
            yield f"{path}.{name}", owner, name, freeze(value)
        except NotPlainError:
            if not (depth and _shows_its_state(value)):
                yield f"{path}.{name}", owner, name, _OTHER
            elif id(value) not in seen:
                seen.add(id(value))
                yield from _walk(f"{path}.{name}", value, seen, depth - 1)


def _shows_its_state(value: Any) -> bool:
    """Whether its members are all there is to it, unlike an object that is partly native."""
    if isinstance(value, FunctionType | CellType | gym.Space):
        return True
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return any(isinstance(each, FunctionType | gym.Space) for each in parts)
    is_native = isinstance(value, Enum | np.ndarray | torch.Tensor) or hasattr(value, "thisown")
    return not is_native and bool(getattr(value, "__dict__", None))


def _members(owner: Any) -> dict[str, Any]:
    if isinstance(owner, gym.Space):
        return {name: getattr(owner, name, None) for name in ("_np_random", "spaces")}
    if isinstance(owner, FunctionType):
        return dict(zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True))
    if isinstance(owner, CellType):
        with suppress(ValueError):
            return {"cell_contents": owner.cell_contents}
        return {}
    if isinstance(owner, list | tuple | dict):
        pairs = owner.items() if isinstance(owner, dict) else enumerate(owner)
        return {str(key): value for key, value in pairs}
    if isinstance(owner, gym.Wrapper):
        return {"action_space": owner.action_space, **vars(owner)}
    if type(owner).__module__ == "ale_py.env":
        return {name: vars(owner)[name] for name in ("ale", "_np_random")}
    return vars(owner)


class _Hasher(pickle.Pickler):
    """Pickle serves only to read any object's content: nothing is stored or loaded."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        super().__init__(self)
        self.fast = True  # No memo, which would tell equal objects from identical ones.

    def write(self, data: bytes) -> None:
        self.hash.update(data)

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):  # Its own pickle holds its address.
            return value.detach().cpu().double().numpy().tobytes()
        return type(value).__name__ if isinstance(value, _NO_STATE + _OUTPUTS) else None


def _digest(value: Any) -> str | None:
    hasher = _Hasher()
    try:
        hasher.dump(value)
    except Exception:
        return None
    return hasher.hash.hexdigest()[:16]
