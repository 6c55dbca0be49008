"""A torch device named "gpu" that computes on the CPU under CUDA's rules, and counts transfers.

Its tensors are plain tensors over host memory, and every kernel is the CPU's, so results match the
CPU's. Mixing its tensors with the CPU's is an error, as on CUDA. It cannot show pinned memory,
asynchrony or speed.

A device cannot be unregistered, so `install` is for a process of its own. Tests that need it go in
tests/on_device, which tests/test_on_device.py runs in one subprocess. To run some by hand:

    STANDIN_DEVICE=1 pytest tests/on_device -k NAME
"""

import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "gpu"
IS_POSSIBLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
_CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
# The host must wait for these, to learn a value or the shape of the result.
_READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount", "_unique2"}
_READS |= {"unique_dim", "unique_consecutive", "repeat_interleave"}
_INDEXING = {"index", "index_put_", "_index_put_impl_"}

_counting: list["Transfers"] = []
_libraries = []  # Kernels stay registered only while their library lives.
_device_rng = torch.Generator()


@dataclass
class Transfers:
    """Reads by the host and uploads to the device, each by the line of code that caused it."""

    read_at: Counter = field(default_factory=Counter)
    uploaded_at: Counter = field(default_factory=Counter)

    @property
    def reads(self):
        return self.read_at.total()

    @property
    def uploads(self):
        return self.uploaded_at.total()


@contextmanager
def transfers():
    """Count the transfers inside a `with` block."""
    _counting.append(Transfers())
    try:
        yield _counting[-1]
    finally:
        _counting.pop()


def install():
    """Register the device, once."""
    if _libraries:
        return
    backend_registration._setup_privateuseone_for_python_backend(NAME, _backend())
    torch.autograd.set_multithreading_enabled(False)
    library = torch.library.Library("aten", "IMPL")
    _libraries.append(library)
    kernels = dict(_cpu_kernels()) | {"_copy_from": _copy}
    kernels |= dict.fromkeys(["set_.source_Storage", "set_.source_Storage_storage_offset"], _point)
    for name, kernel in kernels.items():
        library.impl(name, kernel, "PrivateUse1")
    _supply_what_a_python_backend_lacks()


def _backend():
    class Backend(backend_registration._DummyBackendModule):
        def get_rng_state(self, device=None):
            return _device_rng.get_state()

        def set_rng_state(self, state, device=None):
            _device_rng.set_state(state)

        def manual_seed(self, seed):
            _device_rng.manual_seed(seed)

        manual_seed_all = manual_seed

        def synchronize(self, device=None):
            _count(is_read=True)

        def device(self, device):
            return nullcontext()

        def get_amp_supported_dtype(self):
            return [torch.float16]

    return Backend()


def _count(is_read):
    if not _counting:
        return
    frame = sys._getframe()
    while frame.f_back and (
        frame.f_code.co_filename == __file__ or "site-packages" in frame.f_code.co_filename
    ):
        frame = frame.f_back
    line = f"{frame.f_code.co_filename.rpartition('/')[2]}:{frame.f_lineno}"
    for each in _counting:
        (each.read_at if is_read else each.uploaded_at)[line] += 1


def _as_cpu(tensor):
    """A CPU tensor over the same memory."""
    if tensor.device.type != NAME:
        return tensor
    memory = getattr(tensor.untyped_storage(), "host", None)
    if memory is None:
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype).set_(memory, *layout)


def _as_device(tensor, into=None):
    """A device tensor over the same memory."""
    memory = tensor.untyped_storage()
    labelled = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), torch.device(NAME, 0), memory.nbytes()
    )
    labelled.host = memory
    if into is None:
        into = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    with torch._C._AutoDispatchBelowADInplaceOrView():
        _point(into, labelled, tensor.storage_offset(), tensor.shape, tensor.stride())
    return into


def _point(tensor, storage, offset=0, size=None, stride=()):
    size = [storage.nbytes() // tensor.element_size()] if size is None else size
    setter = aten.set_.source_Storage_storage_offset
    return setter.redispatch(_CPU_KEY, tensor, storage, offset, size, stride)


def _copy(source, target, non_blocking=False):
    if source.device != target.device:
        _count(is_read=target.is_cpu)
    _as_cpu(target).copy_(_as_cpu(source))
    return target


def _cpu_kernels():
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        library, _, name = full_name.partition("::")
        is_own = has_kernel(full_name, "CPU") and not has_kernel(
            full_name, "CompositeImplicitAutograd"
        )
        if library == "aten" and (is_own or name in ("convolution", "convolution_backward")):
            packet, _, overload = name.partition(".")
            op = getattr(getattr(aten, packet), overload or "default")
            yield name, _view_kernel(op) if op.is_view else _computing_kernel(op, packet)


def _view_kernel(op):
    return lambda *arguments, **options: op.redispatch(_CPU_KEY, *arguments, **options)


def _computing_kernel(op, name):
    family = getattr(aten, name.rstrip("_"), op.overloadpacket)
    takes_cpu_scalars = "fill" in name or any(
        torch.Tag.pointwise in getattr(family, each).tags for each in family.overloads()
    )
    is_random = torch.Tag.nondeterministic_seeded in op.tags
    is_tensor = [str(each.type) == "Tensor" for each in op._schema.arguments]

    def kernel(*arguments, **options):
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        _follow_cudas_rules(name, takes_cpu_scalars, arguments, tensors)
        twins = {id(each): (each, _as_cpu(each)) for each in tensors}
        arguments, options = tree_map_only(
            torch.Tensor, lambda each: twins[id(each)][1], (arguments, options)
        )
        if "device" in options:
            options["device"] = torch.device("cpu")
        # A wrapped number reaches a Python kernel as a plain one, which needs another overload.
        given = zip(is_tensor, arguments, strict=False)
        has_number = any(wanted and not isinstance(x, torch.Tensor) for wanted, x in given)
        with _drawing_from_the_device() if is_random else nullcontext():
            result = (op.overloadpacket if has_number else op)(*arguments, **options)
        for own, twin in twins.values():
            has_moved = own.numel() and own.data_ptr() != twin.data_ptr()
            if own is not twin and (own.shape != twin.shape or has_moved):
                _as_device(twin, into=own)
        originals = {id(twin): own for own, twin in twins.values()}
        return tree_map_only(
            torch.Tensor,
            lambda x: originals[id(x)] if id(x) in originals else _as_device(x),
            result,
        )

    return kernel


def _follow_cudas_rules(name, takes_cpu_scalars, arguments, tensors):
    for tensor in tensors:
        if not tensor.is_cpu or (takes_cpu_scalars and tensor.ndim == 0):
            continue
        if name not in _INDEXING or tensor is arguments[0]:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found {NAME} and cpu in {name}"
            )
        _count(is_read=False)
    indices = arguments[1] if name in _INDEXING else ()
    if name in _READS or any(x is not None and x.dtype == torch.bool for x in indices):
        _count(is_read=True)
    if name == "_fused_adam_" and arguments[5][0].dtype != torch.float32:
        raise RuntimeError("CUDA's fused Adam reads its steps as float32")


@contextmanager
def _drawing_from_the_device():
    with torch.random.fork_rng([], device_type="cpu"):
        torch.set_rng_state(_device_rng.get_state())
        yield
        _device_rng.set_state(torch.get_rng_state())


def _supply_what_a_python_backend_lacks():
    """Generators, and an allocator for `deepcopy`, `pickle`, `torch.load` and DLPack."""
    generator, clone, from_dlpack = torch.Generator, torch.UntypedStorage.clone, torch.from_dlpack

    class AnyDevice(type):
        def __instancecheck__(cls, value):
            return isinstance(value, generator)

        def __call__(cls, device="cpu"):
            return generator()

    def copied_to_device(storage):
        return _as_device(torch.empty(0, dtype=torch.uint8).set_(clone(storage))).untyped_storage()

    def restored(storage, location):
        return copied_to_device(storage) if location.startswith(NAME) else None

    def imported(value):
        if isinstance(value, torch.Tensor) and value.device.type == NAME:
            return _as_device(from_dlpack(_as_cpu(value)))
        return from_dlpack(value)

    torch.Generator, torch.from_dlpack = AnyDevice("Generator", (), {}), imported
    torch.UntypedStorage.clone = lambda storage: (
        copied_to_device(storage.host) if storage.device.type == NAME else clone(storage)
    )
    torch.serialization.register_package(1, lambda storage: None, restored)
