"""Short cuts around torch's overhead, which outweighs a small network's arithmetic.

Each gives the result of the plain call that it stands for. The agents reach into torch only here.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as _every_module

#: Up to this width, a layer's time goes into calling torch more than into arithmetic.
NARROW = 128
#: Adam's constants, as in `torch.optim.Adam`.
BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8

lerp_each = torch._foreach_lerp_

_GLOBAL_HOOKS = (
    _every_module._global_forward_hooks,
    _every_module._global_forward_pre_hooks,
    _every_module._global_backward_hooks,
    _every_module._global_backward_pre_hooks,
)


class Slots:
    """Some of a module's parameters or buffers, looked up afresh without a walk over the module.

    `load_state_dict(assign=True)`, `functional_call` and `.to()` put other tensors in their place.
    """

    def __init__(self, tensors: Iterable[Tensor], owner: nn.Module | None) -> None:
        homes = {
            id(tensor): (table, name)
            for module in (owner.modules() if owner is not None else ())
            for table in (module._parameters, module._buffers)
            for name, tensor in table.items()
        }
        self._first = list(tensors)
        slots: list[Any] = [homes.get(id(each), ({}, "")) for each in self._first]
        self._tables, self._names = [table for table, _ in slots], [name for _, name in slots]

    def tensors(self) -> list[Tensor]:
        # Pruning and parametrisations keep the same tensor under another name, hence the default.
        return list(map(dict.get, self._tables, self._names, self._first))

    def addresses(self) -> list[int]:
        return list(map(Tensor.data_ptr, self.tensors()))


class Child:
    """Declares a submodule, which nn.Module would look for only after failing elsewhere."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: nn.Module | None, owner: type) -> Any:
        if module is None:
            return self
        if self._name not in module._modules:
            raise AttributeError(self._name)
        return module._modules[self._name]


class QuickCalls(nn.Module):
    """Goes straight to `forward` when nothing is hooked."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_hooked(self) or torch._C._get_tracing_state():
            return super().__call__(*args, **kwargs)
        return self.forward(*args, **kwargs)


def children(module: nn.Module) -> Mapping[str, Any]:
    return module._modules


def entries(parameters: nn.ParameterList) -> Mapping[str, Any]:
    """The entries under "0", "1" and so on."""
    if type(parameters) is nn.ParameterList and not parameters._forward_pre_hooks:
        return parameters._parameters
    return {str(index): each for index, each in enumerate(parameters)}  # they are computed


def is_hooked(module: nn.Module) -> Any:
    """Whether calling the module does more than its `forward`."""
    own = module.__dict__
    return (
        own["_forward_hooks"]
        or own["_forward_pre_hooks"]
        or own["_backward_hooks"]
        or own["_backward_pre_hooks"]
        or "_compiled_call_impl" in own
        or any(_GLOBAL_HOOKS)
    )


def call(module: nn.Module, inputs: Any) -> Tensor:
    return module(inputs) if is_hooked(module) else module.forward(inputs)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype is dtype else tensor.to(dtype)


def adam(
    parameters: list[Tensor],
    gradients: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    step: Tensor,
    lr: float,
    beta1: float,
) -> None:
    """Adam's step number `step`, by torch's fused kernel, which ignores strides and autograd."""
    steps = [step if step.is_cpu else step.float()] * len(gradients)
    torch._fused_adam_(
        parameters,
        gradients,
        means,
        squares,
        [],
        steps,
        lr=lr,
        beta1=beta1,
        beta2=BETA2,
        weight_decay=0.0,
        eps=EPSILON,
        amsgrad=False,
        maximize=False,
    )


def grad(loss: Tensor, wrt: list[Tensor], one: Tensor) -> Sequence[Tensor | None]:
    """`autograd.grad` without its Python wrapper, which takes a third of the time."""
    if torch.compiler.is_compiling():
        return torch.autograd.grad(loss, wrt, allow_unused=True)
    engine = torch.autograd.Variable._execution_engine
    return engine.run_backward((loss,), (one,), False, False, tuple(wrt), True, False)


def huber_losses(values: Tensor, targets: Tensor, delta: float) -> Tensor:
    """`huber_loss` of each row, without the wrapper's broadcasting, which is most of its cost."""
    if values.shape != targets.shape or torch.compiler.is_compiling():
        return nn.functional.huber_loss(values, targets, reduction="none", delta=delta)
    unreduced: Any = 0  # The kernel takes a number, though its stub says text.
    return torch._C._nn.huber_loss(values, targets, unreduced, delta)


def norm(tensors: list[Tensor]) -> float:
    norms = torch._foreach_norm(tensors)
    numbers = map(Tensor.item, norms) if norms[0].is_cpu else torch.stack(norms).tolist()
    return math.hypot(*numbers)


def laid_out_for_blas(weight: Tensor) -> Tensor:
    """The same [inputs, outputs] matrix, stored by columns if its rows are too short for BLAS."""
    return weight.T.contiguous().T if len(weight) > NARROW and 1 < weight.shape[1] <= 8 else weight


def stacked_affine(bias: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """`baddbmm`, transposed if the result's rows are too short for BLAS and no gradient is due."""
    if weight.shape[2] <= 8 < x.shape[1] and not torch.is_grad_enabled():
        return torch.baddbmm(bias.mT, weight.mT, x.mT).mT
    return torch.baddbmm(bias, x, weight)


class _NoGrad:
    __slots__ = ("_before",)

    def __enter__(self) -> None:
        self._before = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)

    def __exit__(self, *_: object) -> None:
        torch._C._set_grad_enabled(self._before)


def no_grad() -> AbstractContextManager[None]:
    """`torch.no_grad()`, in a third of the time."""
    return torch.no_grad() if torch.compiler.is_dynamo_compiling() else _NoGrad()


def compiled(learn: Callable[..., dict[str, Tensor]]) -> Callable[..., dict[str, Tensor]]:
    """Forward, backward and optimiser as one graph, called from C++ rather than Python."""
    # These imports take seconds, so they happen only on request.
    from torch._dynamo import config
    from torch._inductor import cpp_builder

    if not hasattr(config, "trace_autograd_ops"):
        raise ValueError(
            f"torch_compile needs a torch that traces autograd.grad, such as 2.13, "
            f"not {torch.__version__}"
        )
    try:
        cpp_builder.get_cpp_compiler()
    except RuntimeError:
        raise ValueError(
            "torch_compile needs a C++ compiler: install g++, or name one in CXX"
        ) from None
    compiled = torch.compile(learn, options={"cpp_wrapper": True})
    return config.patch(trace_autograd_ops=True)(compiled)


def keep_freed_memory() -> None:
    """Stop glibc from returning the activations' memory to the system after every update.

    Getting it back costs hundreds of page faults an update for layers of 256. Freeing one large
    block, never touched, raises the allocator's threshold (see M_MMAP_THRESHOLD in mallopt(3)).
    """
    np.empty(30 * 2**20, np.uint8)
