"""Short cuts around torch's overhead, which outweighs a small network's arithmetic.

The agents make private calls into torch only here. Each falls back on the public call that it
stands for.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: What a private function raises if it is gone, has changed, or lacks a kernel for a device.
_MISSING = (AttributeError, TypeError, NotImplementedError)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [getattr(nn.modules.module, f"_global{name}", True) for name in _HOOKS]
#: Whether a module keeps its tensors, submodules and hooks in the tables that we know.
KNOWS_MODULES = {"_parameters", "_buffers", "_modules", *_HOOKS} <= vars(nn.Module()).keys()


class Slots:
    """Some of a module's parameters or buffers, looked up afresh without a walk over the module.

    `load_state_dict(assign=True)`, `functional_call` and `.to()` put other tensors in their place.
    """

    def __init__(self, tensors: Iterable[Tensor], owner: nn.Module | None) -> None:
        homes = {
            id(tensor): (vars(module)[table] if KNOWS_MODULES else module, name)
            for module in (owner.modules() if owner is not None else ())
            for table in ("_parameters", "_buffers")
            for name, tensor in getattr(module, f"named{table}")(recurse=False)
        }
        self._first = list(tensors)
        slots: list[Any] = [homes.get(id(each), ({}, "")) for each in self._first]
        self._tables, self._names = [table for table, _ in slots], [name for _, name in slots]

    def tensors(self) -> list[Tensor]:
        # Pruning and parametrisations keep the same tensor under another name, hence the default.
        get: Any = dict.get if KNOWS_MODULES else _get_member
        return list(map(get, self._tables, self._names, self._first))


def _get_member(module: Any, name: str, default: Tensor) -> Tensor:
    return found if isinstance(found := getattr(module, name, None), type(default)) else default


def children(module: nn.Module) -> Mapping[str, Any]:
    return module._modules if KNOWS_MODULES else dict(module.named_children())


class Submodule:
    """Declares a submodule, which `nn.Module` would look for only after failing elsewhere."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        if module is None:
            return self
        found = children(module).get(self._name)
        return module.__getattr__(self._name) if found is None else found


def is_hooked(module: nn.Module) -> Any:
    """Whether calling the module may do more than its class's `forward`."""
    own = module.__dict__
    return (
        not KNOWS_MODULES
        or own["_forward_hooks"]
        or own["_forward_pre_hooks"]
        or own["_backward_hooks"]
        or own["_backward_pre_hooks"]
        or "_compiled_call_impl" in own
        or "forward" in own
    )


def is_watched(optimiser: torch.optim.Optimizer) -> Any:
    """Whether a scheduler or a hook waits for calls of the optimiser's `step`."""
    own = vars(optimiser)
    hooks = own.get("_optimizer_step_pre_hooks", True) or own.get(
        "_optimizer_step_post_hooks", True
    )
    return hooks or "step" in own


def is_plain(module: nn.Module) -> bool:
    """Whether it has no hook, not even a global one."""
    return not (is_hooked(module) or any(_GLOBAL_HOOKS))


def call(module: Any, inputs: Any) -> Tensor:
    return module(inputs) if is_hooked(module) or any(_GLOBAL_HOOKS) else module.forward(inputs)


def through(layers: nn.Module, x: Tensor) -> Tensor:
    """`x` after each of the layers in turn."""
    is_ours = False  # Whether nobody else has seen `x`, so that it may be overwritten.
    all_hooked = any(_GLOBAL_HOOKS)
    for layer in children(layers).values():
        kind = None if all_hooked or is_hooked(layer) else type(layer)
        if kind is nn.Linear:
            own: Any = layer._parameters
            weight = own["weight"]
            x = (
                _linear(x, weight, own["bias"])
                if is_ours
                else _first_linear(x, weight, own["bias"])
            )
            is_ours = True
        elif kind is nn.ReLU and is_ours:
            x = x.relu_()
        else:
            x, is_ours = layer.forward(x) if kind else layer(x), False
    return x


def _first_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    outputs, inputs = weight.shape
    if inputs <= 16 and outputs > 128 and torch.is_grad_enabled():
        weight = weight.T.contiguous().T  # BLAS is slow on a gradient whose rows are short.
    return _linear(as_dtype(x, weight.dtype), weight, bias)


_linear, _ONE = nn.functional.linear, torch.ones(())


def no_grad() -> Any:
    """`torch.no_grad()` for a `with` statement, in half the time."""
    return torch.set_grad_enabled(False)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def fused_adam(method: str, group: dict[str, Any], lr: Any, *tensors: Any) -> bool:
    """One step by torch's fused kernel, or False if there is none to use."""
    if torch.compiler.is_compiling():
        return False
    *others, steps = tensors
    try:
        kernel: Any = torch._fused_adamw_ if method == "adamw" else torch._fused_adam_
        torch._foreach_add_(steps, _ONE, alpha=1) if steps[0].is_cpu else torch._foreach_add_(
            steps, 1
        )
    except _MISSING:
        return False
    try:
        kernel(
            *others,
            [],
            steps,
            lr=float(lr),
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            amsgrad=False,
            maximize=False,
        )
    except _MISSING:
        for each in steps:
            each.sub_(1)
        return False
    return True


def lerp_each(tensors: list[Tensor], ends: list[Tensor], weight: float) -> None:
    try:
        torch._foreach_lerp_(tensors, ends, weight)
    except _MISSING:
        for each, end in zip(tensors, ends, strict=True):
            each.lerp_(end, weight)


def huber_losses(values: Tensor, targets: Tensor, delta: float) -> Tensor:
    """The Huber loss of each element. Most of the public function's time goes into broadcasting."""
    try:
        if values.shape == targets.shape and not torch.compiler.is_compiling():
            return torch._C._nn.huber_loss(values, targets, 0, delta)  # type: ignore[arg-type]
    except _MISSING:
        pass
    return nn.functional.huber_loss(values, targets, reduction="none", delta=delta)


def grad(loss: Tensor, wrt: list[Tensor]) -> Sequence[Any]:
    """The gradient of the sum of `loss` for each tensor, or None where it has none."""
    one = _ONE if loss.is_cpu and not loss.ndim else torch.ones_like(loss)
    try:
        if not torch.compiler.is_compiling():  # The public wrapper takes a third of the time.
            engine = torch.autograd.Variable._execution_engine
            return engine.run_backward((loss,), (one,), False, False, tuple(wrt), True, False)
    except _MISSING:
        pass
    return torch.autograd.grad(loss, wrt, one, allow_unused=True)


def clipped(gradients: Sequence[Any], max_norm: float) -> Sequence[Any]:
    """The gradients, scaled down together if their norm is above `max_norm`."""
    if not (present := [each for each in gradients if each is not None]):
        return gradients
    norms: Any
    try:
        norms = [] if torch.compiler.is_compiling() else torch._foreach_norm(present)
    except _MISSING:
        norms = []
    norms = norms or [each.norm() for each in present]
    scale: Any
    if present[0].is_cpu and not torch.compiler.is_compiling():
        if not (norm := math.hypot(*map(Tensor.item, norms))) > max_norm:
            return gradients
        scale = max_norm / norm
    else:  # Reading the norm would stall an accelerator, and split a compiled graph.
        scale = (max_norm / torch.stack(norms).norm()).clamp(max=1)
    return [each if each is None else each * scale for each in gradients]


def compiled(learn: Callable[..., dict[str, Tensor]]) -> Callable[..., dict[str, Tensor]]:
    """Forward, backward and optimiser as one graph, called from C++ rather than Python."""
    try:  # These imports take seconds, so they happen only on request.
        from torch._dynamo import config
        from torch._inductor.cpp_builder import get_cpp_compiler

        tracing_gradients = config.patch(trace_autograd_ops=config.trace_autograd_ops or True)
    except (ImportError, AttributeError):  # The graph then breaks at each gradient.
        return torch.compile(learn)
    try:
        get_cpp_compiler()
    except RuntimeError:
        raise ValueError(
            "torch_compile needs a C++ compiler: install g++, or name one in CXX"
        ) from None
    return tracing_gradients(torch.compile(learn, options={"cpp_wrapper": True}))


def keep_freed_memory() -> None:
    """Stop glibc from returning the activations' memory to the system after every update.

    Getting it back costs hundreds of page faults an update for layers of 256. Freeing one large
    block, never touched, raises the allocator's threshold (see M_MMAP_THRESHOLD in mallopt(3)).
    """
    np.empty(30 * 2**20, np.uint8)
