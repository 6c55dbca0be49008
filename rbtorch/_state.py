"""State trees and weights on disk: safetensors files with a versioned header, and no pickle."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from rbtorch._array_files import BFLOAT16, ArrayFile, write_arrays
from rbtorch._array_files import LazyArray as LazyArray
from rbtorch._array_files import chunks as chunks
from rbtorch._files import StrPath, check_version, damage_named

FORMAT_VERSION = 1
#: Weights and checkpoints of version 1 had other dense layers: see agents/parts/migration.py.
_VERSION_OF = {"checkpoint": 2, "weights": 2}


def save_state(path: StrPath, state: Any, *, kind: str) -> None:
    """Write a tree of dicts, lists, tuples, JSON scalars, arrays and tensors."""
    arrays: dict[str, np.ndarray | LazyArray] = {}
    tree = _encode(state, "", arrays)
    version = _VERSION_OF.get(kind, FORMAT_VERSION)
    description = {"kind": kind, "format_version": version, "state": tree}
    write_arrays(path, arrays, {"rbtorch": json.dumps(description)})


def can_be_saved(state: Any) -> bool:
    """Whether `save_state` takes it."""
    try:
        _encode(state, "", {})
    except TypeError:
        return False
    return True


def load_state(path: StrPath, *, kind: str) -> Any:
    """Read back what `save_state` wrote, verified. A `LazyArray` stays lazy."""
    with open_state(path, kind=kind) as state:
        return state


@contextmanager
def open_state(path: StrPath, *, kind: str) -> Iterator[Any]:
    """Like `load_state`, but lazy arrays that are read inside the `with` are read only once.

    The arrays are verified as the `with` ends, so keep nothing that was built in it if it raises.
    """
    file = ArrayFile(path, kind)
    if "rbtorch" not in file.metadata:
        raise ValueError(f"{path} is a safetensors file, but not an rbtorch {kind} file")
    with damage_named(path):
        description = json.loads(file.metadata["rbtorch"])
        found, version = description["kind"], int(description["format_version"])
    if found != kind:
        raise ValueError(f"{path} is an rbtorch {found} file, not a {kind} file")
    check_version(path, version, _VERSION_OF.get(kind, FORMAT_VERSION))
    with damage_named(path):
        file.verify_header()
        state = _decode(description["state"], file)
    yield state
    with damage_named(path):
        file.verify_arrays()


def save_weights(
    path: StrPath, tensors: Mapping[str, torch.Tensor], metadata: Mapping[str, str]
) -> None:
    """Write a `state_dict` under its own names, so that `safetensors.torch` loads it too."""
    arrays = {
        name: each.view(torch.int16).numpy(force=True).view(BFLOAT16)
        if each.dtype == torch.bfloat16
        else each.numpy(force=True)
        for name, each in tensors.items()
    }
    write_arrays(path, arrays, {"format_version": str(_VERSION_OF["weights"]), **metadata})


def load_weights(path: StrPath) -> tuple[dict[str, torch.Tensor], dict[str, str]]:
    """The tensors and metadata that `save_weights`, or any other safetensors writer, wrote."""
    file = ArrayFile(path, "weights")
    with damage_named(path):
        version = int(file.metadata.get("format_version", FORMAT_VERSION))
    check_version(path, version, _VERSION_OF["weights"])
    with damage_named(path):
        file.verify_header()
        arrays = {name: file.read(name) for name in file.names}
    tensors = {
        name: torch.from_numpy(each.view(np.int16)).view(torch.bfloat16)
        if each.dtype == BFLOAT16
        else torch.from_numpy(each)
        for name, each in arrays.items()
    }
    return tensors, file.metadata


def _encode(value: Any, where: str, arrays: dict[str, np.ndarray | LazyArray]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        pairs = [
            [_encode(key, where, arrays), _encode(item, f"{where}/{key}", arrays)]
            for key, item in value.items()
        ]
        return {"dict": pairs}
    if isinstance(value, list | tuple):
        items = [_encode(item, f"{where}/{index}", arrays) for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}

    tag = "lazy" if isinstance(value, LazyArray) else "array"
    if isinstance(value, torch.Tensor):
        tag = "bfloat16" if value.dtype == torch.bfloat16 else "tensor"
        value = (value.view(torch.int16) if tag == "bfloat16" else value).numpy(force=True)
    if not isinstance(value, np.ndarray | LazyArray) or value.dtype.kind not in "biuf":
        what = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"cannot save {where or 'the state'}: {what} is not plain numeric data")
    name = where.lstrip("/")
    while name in arrays:
        name += "'"
    arrays[name] = value
    return {tag: name}


def _decode(node: Any, file: ArrayFile) -> Any:
    if isinstance(node, list):
        return [_decode(item, file) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "dict":
        return {_decode(key, file): _decode(item, file) for key, item in content}
    if tag == "tuple":
        return tuple(_decode(content, file))
    if tag == "lazy":
        return file.lazy(content)
    array = file.read(content)
    if tag == "array":
        return array
    tensor = torch.from_numpy(array)
    return tensor.view(torch.bfloat16) if tag == "bfloat16" else tensor
