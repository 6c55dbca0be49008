"""What `sample` returns."""

import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from rbtorch._trees import leaves, map_leaves
from rbtorch.replay.devices import Device, to_device

ATTRIBUTES = ("ids", "ages", "weights", "steps", "mask")
# An attribute before its first use. It is a tensor if it was worked out on a device.
Values = np.ndarray | Tensor


class Batch(dict[str, Any]):
    """A dict of tensors `[batch, ...]`, with the fields of some transitions, nested as they were
    added.

    The attributes, such as `ids` and `weights`, have the shape `[batch]`. For sequences the fields
    are `[batch, time, ...]`, and `mask` and `first` are `[batch, time]`.

    Args:
        fields: A mapping of names to tensors, as for `dict`. Another `Batch` passes on its
            attributes.
        **more: Further fields.
    """

    _ids: Values
    _newest_id: int | Values
    _device: torch.device
    _weights: Values | None = None
    _steps: Values | None = None
    _mask: Values | None = None
    _first: Values | None = None
    # The attributes that the batch from which this one was rebuilt may have had.
    _lost: Sequence[str] = ()

    def __init__(self, fields: Any = (), /, **more: Any) -> None:
        super().__init__(fields, **more)
        if isinstance(fields, Batch):
            vars(self).update(vars(fields))
            return
        tags = (getattr(leaf, "_rbtorch_tag", None) for _, leaf in leaves(self))
        found = {id(tag): tag for tag in tags if isinstance(tag, _Tag)}
        if len(found) == 1:
            vars(self).update(found.popitem()[1].attributes)
        else:
            self._lost = Tagger.attributes_of_batches_like(self)

    @cached_property
    def ids(self) -> Tensor:
        """Each transition's id: its position among all that were ever added."""
        ids = self._drawn_ids()  # Copied, since listeners keep the original.
        return self._tensor(ids.copy() if type(ids) is np.ndarray else ids.clone())

    @cached_property
    def ages(self) -> Tensor:
        """How many transitions had been added after each one when the batch was drawn."""
        return self._tensor(-self._drawn_ids() + self._newest_id)

    @cached_property
    def weights(self) -> Tensor:
        """Importance weights: ones, unless the sampler gives its own."""
        if self._weights is None:
            return self._ones("weights", torch.float32)
        weights = self._weights
        return self._tensor(
            weights.float() if isinstance(weights, Tensor) else weights.astype(np.float32)
        )

    @cached_property
    def steps(self) -> Tensor:
        """How many steps each transition's n-step window spans."""
        steps = self._steps
        return self._ones("steps", torch.int64) if steps is None else self._tensor(steps)

    @cached_property
    def mask(self) -> Tensor:
        """False where a sequence is padded."""
        return self._ones("mask", torch.bool) if self._mask is None else self._tensor(self._mask)

    @cached_property
    def first(self) -> Tensor:
        """True where a step of a sequence is the first of its episode."""
        if self._first is None:
            raise AttributeError(
                "only batches of sample_sequences and sample_episodes have `first`"
            )
        return self._tensor(self._first)

    def to(self, device: Device, non_blocking: bool = False) -> Self:
        """Move the fields and the attributes to a device.

        Args:
            device: Where to.
            non_blocking: As for `Tensor.to`.

        Returns:
            A new batch.
        """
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
        def apply(leaf: Any) -> Any:
            if isinstance(leaf, list):
                return [map_leaves(apply, each) for each in leaf]
            return function(leaf) if isinstance(leaf, Tensor) else leaf

        fields, attributes = apply(_parts(self))
        return _assemble(fields, attributes, self.copy())

    def _drawn_ids(self) -> Any:
        if not hasattr(self, "_ids"):
            raise AttributeError("this batch was built from fields alone, so it has no ids or ages")
        return self._ids

    def _ones(self, name: str, dtype: torch.dtype) -> Tensor:
        if hasattr(self, "_ids"):
            shape = self._ids.shape if name == "mask" else len(self._ids)
            return torch.ones(shape, dtype=dtype, device=self._device)
        if name in self._lost:
            warnings.warn(
                f"this batch was rebuilt from its fields, so its {name} are lost and count as 1. "
                f"Use batch.to(device) or batch.copy(), or set new.{name} = old.{name}",
                stacklevel=4,
            )
        # Built by hand, to give an agent rows that came from no buffer.
        reward = self["reward"]
        return torch.ones(len(reward), dtype=dtype, device=reward.device)

    def _tensor(self, values: Values) -> Tensor:
        tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
        return tensor if tensor.device == self._device else tensor.to(self._device)


def drawn(
    fields: Iterable[Any], ids: Values, newest_id: int | Values, device: torch.device
) -> Batch:
    batch = dict.__new__(Batch)
    batch.update(fields)
    batch._ids, batch._newest_id, batch._device = ids, newest_id, device
    return batch


def joined(
    fields: Iterable[Any], parts: Sequence[Batch], offsets: Sequence[int], device: torch.device
) -> Batch:
    """A batch of `fields` with the attributes of `parts` in turn, whose ids move by `offsets`."""
    is_on_device = any(isinstance(x, Tensor) for part in parts for x in (part._ids, part._steps))

    def join(values: Iterable[Any]) -> Values:
        if not is_on_device:
            return np.concatenate([*values])
        return torch.cat([to_device(torch.as_tensor(each), device) for each in values])

    ids = [part._ids + offset for part, offset in zip(parts, offsets, strict=True)]
    newest = (own + (part._newest_id - part._ids) for part, own in zip(parts, ids, strict=True))
    batch = drawn(fields, join(ids), join(newest), device)
    for name, dtype in (
        ("_weights", np.float32),
        ("_steps", np.int64),
        ("_mask", bool),
        ("_first", bool),
    ):
        given = [(getattr(part, name), len(part._ids)) for part in parts]
        if any(each is not None for each, _ in given):
            setattr(
                batch, name, join(np.ones(size, dtype) if x is None else x for x, size in given)
            )
    return batch


class _Tag:
    """On each tensor of a batch: that batch's attributes."""

    __slots__ = ("attributes",)

    def __init__(self, attributes: dict[str, Any]) -> None:
        self.attributes = attributes

    def __reduce__(self) -> tuple[Any, ...]:
        # A saved tensor must load without rbtorch, and under `weights_only`.
        return OrderedDict, ()


class Tagger:
    """Lets a `Batch` that is rebuilt from a drawn batch's tensors find its attributes.

    One rebuilt from new tensors cannot. To warn of that, a tagger remembers which attributes its
    buffer or mixture gives, but never their values.
    """

    _all: ClassVar[weakref.WeakValueDictionary[int, "Tagger"]] = weakref.WeakValueDictionary()
    _gives = (False, False, False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tagger, ()

    def tag(self, batch: Batch) -> None:
        gives = batch._weights is not None, batch._steps is not None, batch._mask is not None
        if True not in gives and batch._first is None:
            return
        tag = _Tag(vars(batch))
        for field in batch.values():
            if type(field) is Tensor:
                field._rbtorch_tag = tag  # type: ignore[attr-defined]
            else:
                for _, leaf in leaves(field):
                    leaf._rbtorch_tag = tag
        if gives != self._gives:
            self._names, self._gives, self._all[id(self)] = set(batch), gives, self

    @classmethod
    def attributes_of_batches_like(cls, batch: Batch) -> list[str]:
        # `valuerefs` is a copy, so other threads may add to the dictionary meanwhile.
        return [
            name
            for each in filter(None, (reference() for reference in cls._all.valuerefs()))
            # A rebuilt batch may have lost some fields and gained others.
            if 2 * len(each._names & batch.keys()) > min(len(each._names), len(batch))
            for name, is_given in zip(("weights", "steps", "mask"), each._gives, strict=True)
            if is_given
        ]


def _parts(batch: Batch) -> list[dict[str, Any]]:
    """The fields, and the attributes that are known."""
    known = [name for name in ATTRIBUTES if hasattr(batch, "_ids") or name in vars(batch)]
    known += ["first"] if batch._first is not None or "first" in vars(batch) else []
    return [dict(batch), {name: getattr(batch, name) for name in known}]


def _assemble(fields: dict[str, Any], attributes: dict[str, Any], into: Any = None) -> Any:
    batch = Batch(fields) if into is None else into
    batch.update(fields)
    vars(batch).update(attributes)
    return batch


def _collate(batches: Sequence[Batch], **_: Any) -> Batch:
    return _assemble(*default_collate([*map(_parts, batches)]))


# Torch has no public way to register a type. Without these, `default_collate` gives a stack of
# batches the attributes of the first, and `tree_map` takes a batch for a leaf.
with suppress(ImportError):
    from torch.utils.data._utils.collate import default_collate_fn_map

    default_collate_fn_map[Batch] = _collate
with suppress(ImportError, TypeError):
    from torch.utils._pytree import register_pytree_node

    register_pytree_node(
        Batch,
        lambda batch: (_parts(batch), None),
        lambda parts, _: _assemble(*parts),
        serialized_type_name="rbtorch.Batch",
    )
