"""Gradient steps and target networks, with as few calls into torch as possible."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch._checks import number_in, positive_or_none
from rbtorch.agents.parts import speed

_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8


class Optimiser:
    """Adam with torch's default constants, or plain SGD, as one `minimise(loss)` call.

    For a small network, `torch.optim` spends longer on bookkeeping than on arithmetic. This calls
    the same fused kernel directly, and computes gradients for its own parameters alone.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        *,
        method: str = "adam",
        lr_half_life: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        if method not in ("adam", "sgd"):
            raise ValueError(f"the optimiser must be 'adam' or 'sgd', not {method!r}")
        self.method = method
        self.lr = number_in("a learning rate", lr, 0, torch.inf)
        self.lr_half_life = positive_or_none("lr_half_life", lr_half_life)
        self.max_grad_norm = positive_or_none("max_grad_norm", max_grad_norm)
        self.parameters = tuple(each for each in parameters if each.requires_grad)
        if not self.parameters:
            raise ValueError("the network has no parameter to train")
        for each in self.parameters:
            each.data = each.data.clone()  # without gaps, since the fused kernel ignores strides
        self._steps = torch.zeros((), device=self.parameters[0].device)
        self._one = torch.ones_like(self._steps)
        self._means = [torch.zeros_like(each) for each in self.parameters]
        self._squares = [torch.zeros_like(each) for each in self.parameters]

    def gradients(self, loss: Tensor) -> list[Tensor]:
        """The gradient for each parameter. No `.grad` is touched."""
        found = speed.grad(loss, self.parameters, self._one)
        return [
            _laid_out_as(parameter, gradient)
            for parameter, gradient in zip(self.parameters, found, strict=True)
        ]

    def minimise(self, loss: Tensor) -> None:
        """Take one step down the gradient of `loss`."""
        gradients = self.gradients(loss)
        with torch.no_grad():
            if self.method == "adam" and not torch.compiler.is_compiling():
                self._fused_step(gradients)
            else:
                self._plain_step(gradients)

    def _plain_step(self, gradients: list[Tensor]) -> None:
        """The step in tensor arithmetic alone, which `torch.compile` can fuse by itself."""
        lr = self._decayed_lr(self._steps)
        steps = self._steps.add_(1)
        if self.max_grad_norm is not None:
            norm = torch.stack([each.square().sum() for each in gradients]).sum().sqrt()
            gradients = [each * (self.max_grad_norm / norm).clamp(max=1) for each in gradients]
        if self.method == "sgd":
            for parameter, gradient in zip(self.parameters, gradients, strict=True):
                parameter.sub_(lr * gradient)
            return
        step_size, square_scale = lr / (1 - _BETA1**steps), 1 / (1 - _BETA2**steps)
        moments = zip(self.parameters, gradients, self._means, self._squares, strict=True)
        for parameter, gradient, mean, square in moments:
            mean.lerp_(gradient, 1 - _BETA1)
            square.lerp_(gradient * gradient, 1 - _BETA2)
            parameter.sub_(step_size * mean / ((square_scale * square).sqrt() + _EPSILON))

    def _fused_step(self, gradients: list[Tensor]) -> None:
        steps = self._steps.item()
        if self.max_grad_norm is not None:
            norm = speed.norm(gradients)
            if norm > self.max_grad_norm:
                gradients = [each * (self.max_grad_norm / norm) for each in gradients]
        speed.fused_adam(
            self.parameters,
            gradients,
            self._means,
            self._squares,
            [],
            [self._steps.fill_(steps + 1)] * len(gradients),
            lr=self._decayed_lr(steps),
            beta1=_BETA1,
            beta2=_BETA2,
            weight_decay=0.0,
            eps=_EPSILON,
            amsgrad=False,
            maximize=False,
        )

    def _decayed_lr(self, steps: Any) -> Any:
        if self.lr_half_life is None:
            return self.lr
        return self.lr * 0.5 ** (steps / self.lr_half_life)

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._steps, "means": self._means, "squares": self._squares}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        saved = [state["steps"], *state["means"], *state["squares"]]
        for mine, theirs in zip([self._steps, *self._means, *self._squares], saved, strict=True):
            mine.copy_(theirs)


class Target(nn.Module):
    """A frozen copy of a network that trails it."""

    def __init__(self, source: nn.Module) -> None:
        super().__init__()
        self.network = copy.deepcopy(source).requires_grad_(False)
        self._mine: list[Tensor] = list(self.network.parameters())
        self._theirs: list[Tensor] = list(source.parameters())
        self._buffer_pairs = list(zip(self.network.buffers(), source.buffers(), strict=True))

    def forward(self, inputs: Any) -> Tensor:
        [network] = speed.children(self)
        return speed.call(network, inputs)

    def follow(self, tau: float) -> None:
        """Move the share `tau` of the way to the source; 1 copies it."""
        with torch.no_grad():
            speed.lerp_each(self._mine, self._theirs, tau)
            for mine, theirs in self._buffer_pairs:
                mine.copy_(theirs)


def _laid_out_as(parameter: Tensor, gradient: Tensor | None) -> Tensor:
    if gradient is None:
        return torch.zeros_like(parameter)
    if gradient.stride() == parameter.stride():
        return gradient
    return torch.empty_like(parameter).copy_(gradient)
