"""Short cuts around torch's overhead, which outweighs a small network's arithmetic.

Each gives the result of the plain call that it stands for. The agents reach into torch only here.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: Up to this width, a layer's time goes into calling torch more than into arithmetic.
NARROW = 128

fused_adam, lerp_each = torch._fused_adam_, torch._foreach_lerp_


class QuickCounters(nn.Module):
    """Sets a counter without nn.Module's search for a parameter or submodule of its name."""

    def __setattr__(self, name: str, value: Any) -> None:
        if type(value) is int and type(vars(self).get(name)) is int:
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)


def children(module: nn.Module) -> Iterable[Any]:
    return module._modules.values()


def parameters(module: nn.Module) -> Iterable[Any]:
    return module._parameters.values()


def call(module: nn.Module, inputs: Any) -> Tensor:
    hooked = module._forward_hooks or module._forward_pre_hooks or module._backward_hooks
    return module(inputs) if hooked or module._backward_pre_hooks else module.forward(inputs)


def grad(loss: Tensor, wrt: tuple[Tensor, ...], one: Tensor) -> Sequence[Tensor | None]:
    """`autograd.grad` without its Python wrapper, which takes a third of the time."""
    if torch.compiler.is_compiling():
        return torch.autograd.grad(loss, wrt, allow_unused=True)
    engine = torch.autograd.Variable._execution_engine
    return engine.run_backward((loss,), (one,), False, False, wrt, True, False)


def norm(tensors: list[Tensor]) -> float:
    return math.hypot(*torch.stack(torch._foreach_norm(tensors)).tolist())


def laid_out_for_blas(weight: Tensor) -> Tensor:
    """The same [inputs, outputs] matrix, stored by columns if its rows are too short for BLAS."""
    return weight.T.contiguous().T if len(weight) > NARROW and 1 < weight.shape[1] <= 8 else weight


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
