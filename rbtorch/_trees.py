"""Rows as nested dicts and tuples of arrays, each led by a row axis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

Path = tuple[Any, ...]
_ARRAYS = (np.ndarray, torch.Tensor)


def leaves(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The arrays in nested dicts and tuples, each with the keys that lead to it."""
    if isinstance(tree, Mapping):
        for key, branch in tree.items():
            yield from leaves(branch, (*path, key))
    elif isinstance(tree, tuple):
        for index, branch in enumerate(tree):
            yield from leaves(branch, (*path, index))
    else:
        yield path, tree


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in _ARRAYS:  # Asking whether it is a Mapping takes longer.
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: map_leaves(function, branch) for key, branch in tree.items()}
    if isinstance(tree, tuple):
        return tuple(map_leaves(function, branch) for branch in tree)
    return function(tree)


def row_count(fields: Any) -> int:
    return fields.shape[0] if type(fields) in _ARRAYS else len(next(leaves(fields))[1])


def take_rows(fields: Any, rows: slice) -> Any:
    return map_leaves(lambda leaf: leaf[rows], fields)


def join_rows(parts: list[Any]) -> Any:
    """Join trees of one shape along their row axis."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: join_rows([part[key] for part in parts]) for key in first}
    if isinstance(first, tuple):
        return tuple(join_rows(list(branches)) for branches in zip(*parts, strict=True))
    return np.concatenate(parts)


def stack_rows(rows: Sequence[Any]) -> Any:
    """Stack single rows along a new first axis, in their own dtypes."""
    if isinstance(first := rows[0], dict):
        return {key: stack_rows([row[key] for row in rows]) for key in first}
    if isinstance(first, tuple):
        return tuple(stack_rows(branches) for branches in zip(*rows, strict=True))
    return np.array(rows)


def where_rows(mask: Any, new: Any, old: Any) -> Any:
    """Trees of arrays or tensors: the rows of `new` where `mask` is true, and else of `old`."""
    if isinstance(new, Mapping):
        return {key: where_rows(mask, new[key], old[key]) for key in new}
    if isinstance(new, tuple):
        return tuple(where_rows(mask, *pair) for pair in zip(new, old, strict=True))
    mask = mask.reshape(-1, *[1] * (new.ndim - 1))
    if isinstance(old, torch.Tensor):
        mask, new = (torch.as_tensor(each, device=old.device) for each in (mask, new))
        return torch.where(mask, new.detach(), old)
    return np.where(as_array(mask), new, old)


def as_array(values: Any) -> np.ndarray:
    if not isinstance(values, torch.Tensor):
        return np.asarray(values)
    if values.is_cpu and not values.requires_grad and values.dtype != torch.bfloat16:
        return values.numpy()  # `force` takes several times as long.
    # NumPy has no bfloat16.
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
