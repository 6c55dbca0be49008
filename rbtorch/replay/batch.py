"""What `sample` returns."""

import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import collate, default_collate_fn_map

from rbtorch._trees import leaves
from rbtorch.replay.devices import Device, to_device

ATTRIBUTES = ("ids", "ages", "weights", "steps", "mask")


class Batch(dict[str, Any]):
    """The fields of some rows, as tensors nested the way they were added.

    Most loops never look at the attributes, so each becomes a tensor on first use.
    """

    _ids: np.ndarray
    _newest_id: int | np.ndarray
    _device: torch.device
    _weights: np.ndarray | None = None
    _steps: np.ndarray | None = None
    _mask: np.ndarray | None = None
    # The attributes that the batch from which this one was rebuilt may have had.
    _lost: Sequence[str] = ()

    def __init__(self, fields: Any = (), /, **more: Any) -> None:
        super().__init__(fields, **more)
        if isinstance(fields, Batch):
            vars(self).update(vars(fields))
            return
        for source in Source.living():
            if (original := source.latest()) is not None and _share_a_tensor(self, original):
                vars(self).update(vars(original), _lost=())
                return
            # A rebuilt batch may have lost some fields and gained others.
            if 2 * len(source.fields & self.keys()) > min(len(source.fields), len(self)):
                self._lost = [*self._lost, *compress(("weights", "steps", "mask"), source.gives)]

    @cached_property
    def ids(self) -> Tensor:
        """Each row's place among all rows ever written."""
        return self._tensor(self._drawn_ids().copy())

    @cached_property
    def ages(self) -> Tensor:
        """How many rows had been written after each one when the batch was drawn."""
        return self._tensor(-self._drawn_ids() + self._newest_id)

    @cached_property
    def weights(self) -> Tensor:
        """Importance weights: ones, unless the sampler gives its own."""
        if self._weights is None:
            return self._ones("weights", np.float32)
        return self._tensor(self._weights.astype(np.float32))

    @cached_property
    def steps(self) -> Tensor:
        """How many steps each row's n-step window spans."""
        return self._ones("steps", np.int64) if self._steps is None else self._tensor(self._steps)

    @cached_property
    def mask(self) -> Tensor:
        """False where a sequence is padded."""
        return self._ones("mask", bool) if self._mask is None else self._tensor(self._mask)

    def to(self, device: Device, non_blocking: bool = False) -> Self:
        """This batch on another device, with its attributes."""
        device = torch.device(device)
        return self._map(lambda tensor: to_device(tensor, device, non_blocking))

    def pin_memory(self) -> Self:
        """This batch in page-locked memory, from which a GPU can copy in the background."""
        return self._map(lambda tensor: tensor.pin_memory())

    def copy(self) -> Self:
        twin = dict.__new__(type(self))
        twin.update(self)
        vars(twin).update(vars(self))
        return twin

    def __or__(self, other: Any) -> Any:
        twin = self.copy()
        twin.update(other)
        return twin

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        fields, attributes = _pytree.tree_map_only(Tensor, function, _parts(self))
        return _assemble(fields, attributes, self.copy())

    def _drawn_ids(self) -> np.ndarray:
        if not hasattr(self, "_ids"):
            raise AttributeError("this batch was built from fields alone, so it has no ids or ages")
        return self._ids

    def _ones(self, name: str, dtype: type) -> Tensor:
        if hasattr(self, "_ids"):
            shape = self._ids.shape if name == "mask" else len(self._ids)
            return self._tensor(np.ones(shape, dtype))
        if name in self._lost:
            warnings.warn(
                f"this batch was rebuilt from its fields, so its {name} are lost and count as 1. "
                f"Use batch.to(device) or batch.copy(), or set new.{name} = old.{name}",
                stacklevel=4,
            )
        # Built by hand, to give an agent rows that came from no buffer.
        reward = self["reward"]
        return torch.from_numpy(np.ones(len(reward), dtype)).to(reward.device)

    def _tensor(self, array: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor if self._device.type == "cpu" else tensor.to(self._device)


def drawn(
    fields: Iterable[Any], ids: np.ndarray, newest_id: int | np.ndarray, device: torch.device
) -> Batch:
    batch = dict.__new__(Batch)
    batch.update(fields)
    batch._ids, batch._newest_id, batch._device = ids, newest_id, device
    return batch


class Source:
    """A buffer's or mixture's note of batches that are more than their fields.

    Through it, a `Batch` made of those fields finds its attributes, or says that it has lost them.
    """

    _all: ClassVar[weakref.WeakValueDictionary[int, "Source"]] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self.fields: set[str] = set()
        #: Whether the weights, steps and mask of the latest such batch were more than ones.
        self.gives = (False, False, False)
        self.latest: Callable[[], Batch | None] = lambda: None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()

    def note(self, batch: Batch) -> None:
        gives = batch._weights is not None, batch._steps is not None, batch._mask is not None
        if True in gives:
            self.latest = weakref.ref(batch)
            if gives != self.gives:
                self.fields, self.gives, self._all[id(self)] = set(batch), gives, self

    @classmethod
    def living(cls) -> list["Source"]:
        # `valuerefs` is a copy, so other threads may add to the dictionary meanwhile.
        return [source for reference in cls._all.valuerefs() if (source := reference())]


def _share_a_tensor(one: Batch, other: Batch) -> bool:
    tensors = {id(leaf) for _, leaf in leaves(other) if isinstance(leaf, Tensor)}
    return any(id(leaf) in tensors for _, leaf in leaves(one))


def _parts(batch: Batch) -> list[dict[str, Any]]:
    """The fields, and the attributes that are known."""
    known = [name for name in ATTRIBUTES if hasattr(batch, "_ids") or name in vars(batch)]
    return [dict(batch), {name: getattr(batch, name) for name in known}]


def _assemble(fields: dict[str, Any], attributes: dict[str, Any], into: Any = None) -> Any:
    batch = Batch(fields) if into is None else into
    batch.update(fields)
    vars(batch).update(attributes)
    return batch


def _collate(batches: Sequence[Batch], *, collate_fn_map: Any = None) -> Batch:
    return _assemble(*collate([*map(_parts, batches)], collate_fn_map=collate_fn_map))


# Left alone, torch would give a stack of batches the attributes of the first.
default_collate_fn_map[Batch] = _collate
_pytree.register_pytree_node(
    Batch,
    lambda batch: (_parts(batch), None),
    lambda parts, _: _assemble(*parts),
    serialized_type_name="rbtorch.Batch",
)
