"""Gradient steps and target networks, with as few calls into torch as possible."""

import copy
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, Self

import torch
from torch import Tensor, nn

from rbtorch._checks import number_in, positive_or_none
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.modes import keeps_statistics
from rbtorch.agents.parts.speed import BETA1, BETA2, EPSILON

Tensors = list[Tensor]
_dtype = attrgetter("dtype")


class Optimiser:
    """Adam with torch's default constants, or plain SGD, as one `minimise(loss)` call.

    For a small network, `torch.optim` spends longer on bookkeeping than on arithmetic. This calls
    the same fused kernel directly, and computes gradients for its own parameters alone.
    It trains whichever tensors stand in their places in `owner`, wherever those have been moved.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        *,
        owner: nn.Module | None = None,
        method: str = "adam",
        lr_half_life: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        if method not in ("adam", "sgd"):
            raise ValueError(f"the optimiser must be 'adam' or 'sgd', not {method!r}")
        self.method = method
        self.beta1 = BETA1
        self.lr = number_in("a learning rate", lr, 0, torch.inf)
        self.lr_half_life = positive_or_none("lr_half_life", lr_half_life)
        self.max_grad_norm = positive_or_none("max_grad_norm", max_grad_norm)
        self._slots = speed.Slots([each for each in parameters if each.requires_grad], owner)
        if not self.parameters:
            raise ValueError("the network has no parameter to train")
        self.steps = torch.zeros((), dtype=torch.int64)
        self.means = [torch.zeros_like(each) for each in self.parameters]
        self.squares = [torch.zeros_like(each) for each in self.parameters]
        self._layout: list[Any] = []
        self.refit()

    @property
    def parameters(self) -> list[Tensor]:
        return self._slots.tensors()

    def refit(self) -> list[Tensor]:
        """Lay Adam's moments out as the parameters are laid out today, and return those."""
        parameters = self._slots.tensors()
        if _layout(parameters) != self._layout:
            for each in parameters:
                if each.stride() != torch.empty_like(each).stride():
                    each.data = each.data.clone()  # without gaps, for the fused kernel
            self.means = list(map(_laid_out_as, parameters, self.means))
            self.squares = list(map(_laid_out_as, parameters, self.squares))
            self.steps = self.steps.to(parameters[0].device)
            self._one = parameters[0].new_ones(())
            self._layout = _layout(parameters)
        return parameters

    def gradients(self, loss: Tensor) -> list[Tensor]:
        """The gradient for each parameter, and zeros for a frozen one. No `.grad` is touched."""
        parameters = self.parameters
        free = [each for each in parameters if each.requires_grad]
        found = iter(speed.grad(loss, free, torch.ones_like(loss)) if free else ())
        return [_laid_out_as(p, next(found) if p.requires_grad else None) for p in parameters]

    def minimise(self, loss: Tensor) -> None:
        """Take one step down the gradient of `loss`."""
        compiling = torch.compiler.is_compiling()
        parameters = self.parameters if compiling else self.refit()
        means, squares = self.means, self.squares
        if not all(free := [each.requires_grad for each in parameters]):
            if not any(free):
                return
            parameters, means, squares = (
                [each for each, keep in zip(tensors, free, strict=True) if keep]
                for tensors in (parameters, means, squares)
            )
        found = speed.grad(loss, parameters, self._one)
        gradients = [
            each if each is not None and each.stride() == p.stride() else _laid_out_as(p, each)
            for p, each in zip(parameters, found, strict=True)
        ]
        step = self._fused_step if self.method == "adam" and not compiling else self._plain_step
        with speed.no_grad():
            step(parameters, gradients, means, squares)

    def _plain_step(
        self, parameters: Tensors, gradients: Tensors, means: Tensors, squares: Tensors
    ) -> None:
        """The step in tensor arithmetic alone, which `torch.compile` can fuse by itself."""
        lr = self.lr_after(self.steps)
        steps = self.steps.add_(1)
        if self.max_grad_norm is not None:
            norm = torch.stack([each.square().sum() for each in gradients]).sum().sqrt()
            gradients = [each * (self.max_grad_norm / norm).clamp(max=1) for each in gradients]
        if self.method == "sgd":
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.sub_(lr * gradient)
            return
        step_size, square_scale = lr / (1 - self.beta1**steps), 1 / (1 - BETA2**steps)
        moments = zip(parameters, gradients, means, squares, strict=True)
        for parameter, gradient, mean, square in moments:
            mean.lerp_(gradient, 1 - self.beta1)
            square.lerp_(gradient * gradient, 1 - BETA2)
            parameter.sub_(step_size * mean / ((square_scale * square).sqrt() + EPSILON))

    def _fused_step(
        self, parameters: Tensors, gradients: Tensors, means: Tensors, squares: Tensors
    ) -> None:
        steps = self.steps.item()
        if self.max_grad_norm is not None:
            norm = speed.norm(gradients)
            if norm > self.max_grad_norm:
                gradients = [each * (self.max_grad_norm / norm) for each in gradients]
        step = self.steps.fill_(steps + 1)
        speed.adam(parameters, gradients, means, squares, step, self.lr_after(steps), self.beta1)

    def lr_after(self, steps: Any) -> Any:
        if self.lr_half_life is None:
            return self.lr
        return self.lr * 0.5 ** (steps / self.lr_half_life)

    def state_dict(self) -> dict[str, Any]:
        self.refit()
        return {"steps": self.steps, "means": self.means, "squares": self.squares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.refit()
        saved = [state["steps"], *state["means"], *state["squares"]]
        for mine, theirs in zip([self.steps, *self.means, *self.squares], saved, strict=True):
            mine.copy_(theirs)


class Target(speed.QuickCalls):
    """A frozen copy of a network that trails it, and takes over its running statistics."""

    def __init__(self, source: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(source).requires_grad_(False)
        self._weights = [speed.Slots(each.parameters(), each) for each in (self.network, source)]
        self._others = [
            (speed.Slots([mine], self.network), speed.Slots([theirs], source))
            for mine, theirs in zip(self.network.buffers(), source.buffers(), strict=True)
        ]
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for layer in filter(keeps_statistics, self.modules()):
            layer.training = False
        return self

    @property
    def followed(self) -> Tensors:
        """The source's parameters."""
        return self._weights[1].tensors()

    def forward(self, inputs: Any) -> Tensor:
        return speed.call(speed.children(self)["network"], inputs)

    def follow(self, tau: float) -> None:
        """Move the share `tau` of the way to the source; 1 copies it."""
        with speed.no_grad():
            speed.lerp_each(self._weights[0].tensors(), self._weights[1].tensors(), tau)
            for mine, theirs in self._others:
                mine.tensors()[0].copy_(theirs.tensors()[0])


def _layout(parameters: Tensors) -> list[Any]:
    return [parameters[0].device, *map(_dtype, parameters), *map(Tensor.stride, parameters)]


def _laid_out_as(parameter: Tensor, values: Tensor | None) -> Tensor:
    if values is None or values.is_meta:
        return torch.zeros_like(parameter)
    return torch.empty_like(parameter).copy_(values)
