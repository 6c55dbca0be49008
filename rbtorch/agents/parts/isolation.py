"""Undoing whatever an agent does to itself, such as advancing a hidden state in evaluation."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

#: The tables in which every module keeps its submodules, tensors and hooks.
_BOOKKEEPING = vars(nn.Module()).keys() - {"training"}


@contextmanager
def changes_undone(root: nn.Module, shared: Iterable[Any]) -> Iterator[None]:
    """Inside, each module of `root` works on copies of its attributes, apart from `shared`."""
    modules = list(root.modules())
    attributes = [dict(vars(each)) for each in modules]
    tensors = [
        (module, name, tensor, tensor.detach().clone())
        for module in modules
        for named in (module.named_parameters, module.named_buffers)
        for name, tensor in named(recurse=False)
    ]
    kept = {id(each): each for each in [*modules, *shared, *(each[2] for each in tensors)]}
    for own in attributes:
        kept |= {id(own[name]): own[name] for name in own.keys() & _BOOKKEEPING}
    for module, own in zip(modules, attributes, strict=True):
        vars(module).update({name: _copied(value, kept) for name, value in own.items()})
    try:
        yield
    finally:
        for module, own in zip(modules, attributes, strict=True):
            vars(module).clear()
            vars(module).update(own)
        for module, name, tensor, values in tensors:
            tensor.data.copy_(values)
            if getattr(module, name, None) is not tensor:
                setattr(module, name, tensor)


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    if isinstance(value, Tensor) and id(value) not in memo:
        with torch.no_grad():  # One that is part of a graph has no deep copy.
            memo[id(value)] = value.clone()
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # It holds a file or a lock, say. A shallow copy still guards its fields.
        return copy.copy(value) if isinstance(value, list | dict | set) else value
