"""Copies of plain values in a form that a checkpoint can hold, with their types kept."""

import random
from collections import deque
from typing import Any

import numpy as np
import torch

#: Larger values are not copied, since that is done at every reset.
MAX_ITEMS, MAX_BYTES = 2000, 2**20
_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "dict": dict}


class NotPlainError(Exception):
    """The value holds an object of another kind, or is too large."""


def freeze(value: Any, room: list[int] | None = None) -> Any:
    """A scalar, or a list of a tag and the content."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biuf":
        if value.nbytes <= MAX_BYTES:
            return ["array" if kind is np.ndarray else "number", np.array(value)]
    elif kind is torch.Tensor and value.is_cpu and value.nbytes <= MAX_BYTES:
        return ["tensor", value.detach().clone()]
    elif kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
        return ["generator", value.bit_generator.state]
    elif kind is np.random.RandomState:
        return ["random_state", value.get_state(legacy=False)]
    elif kind is random.Random:
        return ["random", value.getstate()]
    elif kind.__name__ == "ALEInterface":
        content = value.cloneState(include_rng=True).__getstate__()
        return ["emulator", np.frombuffer(content, np.uint8)]
    # Only the outermost dict can be of a subclass, since it is refilled and not rebuilt.
    elif kind in (list, tuple, set, dict, deque) or (room is None and isinstance(value, dict)):
        room = room or [MAX_ITEMS]
        room[0] -= len(value)
        if room[0] >= 0:
            if isinstance(value, dict):
                return ["dict", [[freeze(k, room), freeze(v, room)] for k, v in value.items()]]
            items = [freeze(each, room) for each in value]
            if kind is set:
                items.sort(key=repr)
            return ["deque", items, value.maxlen] if kind is deque else [kind.__name__, items]
    raise NotPlainError


def thaw(frozen: Any, current: Any = None) -> Any:
    """The value that was frozen. Where others may hold on to `current`, that is changed to it."""
    if not isinstance(frozen, list):
        return frozen
    tag, content = frozen[:2]
    if tag == "array":
        is_view = isinstance(current, np.ndarray) and current.base is not None
        like = (content.shape, content.dtype, True)
        if is_view and (current.shape, current.dtype, current.flags.writeable) == like:
            current[...] = content
            return current
        return content.copy()
    if tag == "number":
        return content[()]
    if tag == "tensor":
        return content.clone()
    if tag == "generator":
        current = current if isinstance(current, np.random.Generator) else np.random.default_rng()
        current.bit_generator.state = content
    elif tag == "random_state":
        current = current if isinstance(current, np.random.RandomState) else np.random.RandomState()
        current.set_state(content)
    elif tag == "random":
        current = current if isinstance(current, random.Random) else random.Random()
        current.setstate(content)
    elif tag == "emulator":
        kind: Any = type(current.cloneState())
        state = kind.__new__(kind)
        state.__setstate__(content.tobytes())
        current.restoreState(state)
    elif tag == "dict" and isinstance(current, dict) and type(current) is not dict:
        current.clear()
        for key, item in content:
            current[thaw(key)] = thaw(item)
    elif tag == "dict":
        return {thaw(key): thaw(item) for key, item in content}
    else:
        items = map(thaw, content)
        return deque(items, frozen[2]) if tag == "deque" else _CONTAINERS[tag](items)
    return current
