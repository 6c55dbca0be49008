"""Adam and SGD with little overhead, and one way to take a step with any torch optimiser."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain, compress
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch._checks import number_in, positive_or_none
from rbtorch.agents.parts import speed

BUILT_IN = ("adamw", "adam", "sgd")
#: A name from `torch.optim`, in any case, or a function of `(parameters, lr=...)`.
OptimiserChoice = str | Callable[..., torch.optim.Optimizer]


class Optimiser(torch.optim.Optimizer):
    """torch's AdamW, Adam or plain SGD, with the same results and the same state.

    For a small network, `torch.optim` spends longer on bookkeeping than on arithmetic. This one
    also trains whichever tensors come to stand in the parameters' places in `owner`, as after
    `load_state_dict(assign=True)`. The half-life scales each step, and leaves "lr" as it is.
    """

    # torch wraps these so that they import its compiler, which takes seconds.
    zero_grad = inspect.unwrap(torch.optim.Optimizer.zero_grad)

    def __init__(
        self,
        parameters: Iterable[Any],
        lr: float,
        *,
        owner: nn.Module | None = None,
        method: str = "adamw",
        weight_decay: float = 0.0,
        lr_half_life: float | None = None,
        max_grad_norm: float | None = None,
    ) -> None:
        self.method, self._owner = method, owner
        self.max_grad_norm = positive_or_none("max_grad_norm", max_grad_norm)
        self._slots: list[speed.Slots] = []
        self._fitted_to: list[int] = []
        defaults = {"lr": lr, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": weight_decay}
        super().__init__(parameters, defaults | {"lr_half_life": lr_half_life})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        param_group.setdefault("steps", torch.tensor(0))  # A reset of Adam leaves this count.
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)
        self._slots.append(speed.Slots(param_group["params"], self._owner))
        self.refit()

    def state_dict(self) -> dict[str, Any]:
        self.refit()
        return inspect.unwrap(torch.optim.Optimizer.state_dict)(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pairs = zip(self.param_groups, state_dict["param_groups"], strict=True)
        state_dict = state_dict | {"param_groups": [mine | theirs for mine, theirs in pairs]}
        self.refit()
        inspect.unwrap(torch.optim.Optimizer.load_state_dict)(self, copy.deepcopy(state_dict))
        self._fitted_to = []
        self.refit()

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler's wrapper of `step` belongs to the original.
        return {name: each for name, each in vars(self).items() if name != "step"}

    @property
    def lr(self) -> float:
        return self.param_groups[0]["lr"]

    @lr.setter
    def lr(self, lr: float) -> None:
        for group in self.param_groups:
            group["lr"] = lr

    def refit(self) -> None:
        """Follow parameters that were replaced or moved, and give each its state."""
        groups = [slots.tensors() for slots in self._slots]
        if self._places(groups) == self._fitted_to:
            return
        for group, parameters in zip(self.param_groups, groups, strict=True):
            for old, new in zip(group["params"], parameters, strict=True):
                if new.stride() != torch.empty_like(new).stride():
                    new.data = new.data.clone()  # without gaps, for the fused kernel
                state = self.state.pop(old, {})
                self.state[new] = {
                    "step": _like(new.new_zeros((), dtype=torch.float32), state.get("step")),
                    "exp_avg": _like(new, state.get("exp_avg")),
                    "exp_avg_sq": _like(new, state.get("exp_avg_sq")),
                }
            group["params"] = parameters
        states = [[_state_of(self.state[each]) for each in group] for group in groups]
        self._states = [list(map(list, zip(*each, strict=True))) for each in states]
        self._fitted_to = self._places(groups)

    def _places(self, groups: list[list[Tensor]]) -> list[int]:
        parameters, states = sum(groups, []), map(dict.values, self.state.values())  # noqa: RUF017
        return [*map(Tensor.data_ptr, parameters), *map(id, chain(parameters, *states))]

    def minimise(self, loss: Tensor) -> None:
        """Set each parameter's `.grad` to the gradient of `loss`, and take one step."""
        is_compiling = torch.compiler.is_compiling()
        if not is_compiling:
            self.refit()
        gradients = set_gradients(self, loss, self.max_grad_norm)
        if is_compiling or not speed.is_watched(self):
            self._step(gradients)
        else:
            self.step()

    def step(self, closure: Any = None) -> Any:
        loss = closure and torch.enable_grad()(closure)()
        self.refit()
        self._step([_like(p, p.grad) if p.grad is not None else None for p in parameters_of(self)])
        return loss

    def _step(self, gradients: Sequence[Any]) -> None:
        for group, states in zip(self.param_groups, self._states, strict=True):
            count = len(group["params"])
            tensors, gradients = [group["params"], gradients[:count], *states], gradients[count:]
            if not all(present := [each is not None for each in tensors[1]]):
                tensors = [list(compress(each, present)) for each in tensors]
            if any(present):
                step_group(self.method, group, rate_of(group), *tensors)
            if group["lr_half_life"] is not None:
                group["steps"].add_(1)


_state_of = itemgetter("exp_avg", "exp_avg_sq", "step")


def rate_of(group: dict[str, Any]) -> Any:
    """The learning rate of a group's next step."""
    if group["lr_half_life"] is None:
        return group["lr"]
    steps = group["steps"] if torch.compiler.is_compiling() else group["steps"].item()
    return group["lr"] * 0.5 ** (steps / group["lr_half_life"])


def step_group(method: str, group: dict[str, Any], lr: Any, *tensors: Sequence[Tensor]) -> None:
    """One step for lists of parameters, gradients, `exp_avg`, `exp_avg_sq` and `step`."""
    with speed.no_grad():
        if method == "sgd" or not speed.fused_adam(method, group, lr, *tensors):
            _plain_step(method, group, lr, *tensors)


def _plain_step(method: str, group: dict[str, Any], lr: Any, *tensors: Sequence[Tensor]) -> None:
    (beta1, beta2), decay = group["betas"], group["weight_decay"]
    for parameter, gradient, exp_avg, exp_avg_sq, step in zip(*tensors, strict=True):
        step.add_(1)
        if decay and method == "adamw":
            parameter.mul_(1 - lr * decay)
        elif decay:
            gradient = gradient + decay * parameter
        if method == "sgd":
            parameter.sub_(lr * gradient)
            continue
        exp_avg.lerp_(gradient, 1 - beta1)
        exp_avg_sq.lerp_(gradient * gradient, 1 - beta2)
        scale = (exp_avg_sq / (1 - beta2**step)).sqrt() + group["eps"]
        parameter.sub_(lr / (1 - beta1**step) * exp_avg / scale)


def make_optimiser(
    choice: OptimiserChoice,
    parameters: Iterable[Tensor],
    lr: float,
    *,
    owner: nn.Module,
    weight_decay: float | None,
    lr_half_life: float | None,
    max_grad_norm: float | None,
) -> Any:
    """The optimiser that an agent's options ask for, on those parameters that take a gradient."""
    if not (trained := [each for each in parameters if each.requires_grad]):
        raise ValueError("the network has no parameter to train")
    options: dict[str, Any] = {"lr": number_in("a learning rate", lr, 0, math.inf)}
    if weight_decay is not None:
        options["weight_decay"] = number_in("weight_decay", weight_decay, 0, math.inf)
    half_life = positive_or_none("lr_half_life", lr_half_life)
    if isinstance(choice, str) and choice.lower() in BUILT_IN:
        options |= {"lr_half_life": half_life, "max_grad_norm": max_grad_norm}
        return Optimiser(trained, owner=owner, method=choice.lower(), **options)
    make = _from_torch(choice) if isinstance(choice, str) else choice
    if not callable(make):
        raise ValueError(f"the optimiser must be a name or a class, or have a _target_: {choice!r}")
    optimiser = make(trained, **options | (make.keywords if isinstance(make, partial) else {}))
    if not isinstance(optimiser, torch.optim.Optimizer):
        raise TypeError(f"the optimiser must be a torch.optim.Optimizer, not {optimiser!r}")
    for settings in (optimiser.defaults, *optimiser.param_groups):
        settings["lr_half_life"] = half_life
    return optimiser


def _from_torch(name: str) -> Any:
    known = {key.lower(): each for key, each in vars(torch.optim).items() if isinstance(each, type)}
    del known["optimizer"]
    if (key := name.lower().removeprefix("torch.optim.")) not in known:
        raise ValueError(f"the optimiser must be one of {', '.join(sorted(known))}, not {name!r}")
    return known[key]


def include_without_decay(optimiser: Any, parameter: Tensor) -> None:
    """Make `optimiser` train one more parameter, unless it does already."""
    if isinstance(optimiser, torch.optim.Optimizer) and parameter not in set(
        parameters_of(optimiser)
    ):
        group: dict[str, Any] = {"params": [parameter], "weight_decay": 0.0}
        if isinstance(optimiser, Optimiser) and not optimiser.param_groups[-1]["weight_decay"]:
            group = optimiser.param_groups.pop()  # One group needs one call of the kernel.
            optimiser._slots.pop()
            group["params"] = [*group["params"], parameter]
        optimiser.add_param_group(group)


def minimise(optimiser: Any, loss: Tensor, max_grad_norm: float | None) -> None:
    """Take one step down the gradient of `loss`, with an optimiser of any kind."""
    if hasattr(optimiser, "minimise"):
        optimiser.minimise(loss)
        return
    set_gradients(optimiser, loss, max_grad_norm)
    optimiser.step()
    for group in optimiser.param_groups:
        if half_life := group.get("lr_half_life"):
            group["lr"] *= 0.5 ** (1 / half_life)


def set_gradients(optimiser: Any, loss: Tensor, max_norm: float | None) -> Sequence[Tensor | None]:
    """Like `zero_grad`, `backward` and clipping, but for the optimiser's own parameters alone."""
    parameters = parameters_of(optimiser)
    free = [each for each in parameters if each.requires_grad]
    found = speed.grad(loss, free) if free else []
    if max_norm is not None and free:
        found = speed.clipped(found, max_norm)
    if len(free) < len(parameters):
        remaining = iter(found)
        found = [next(remaining) if each.requires_grad else None for each in parameters]
    if torch.compiler.is_compiling():
        return found
    # The fused kernel needs a gradient to be laid out as its parameter is.
    gradients = [
        each if each is None or each.stride() == parameter.stride() else _like(parameter, each)
        for parameter, each in zip(parameters, found, strict=True)
    ]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    return gradients


def forget_moments(optimiser: torch.optim.Optimizer) -> None:
    """Start afresh, but keep the learning rate where its schedule has brought it."""
    if not isinstance(optimiser, Optimiser | torch.optim.Adagrad):  # These make theirs at once.
        optimiser.state.clear()
    for state in optimiser.state.values():
        for each in state.values():
            each.zero_()


def parameters_of(optimiser: torch.optim.Optimizer) -> list[Tensor]:
    return [each for group in optimiser.param_groups for each in group["params"]]


def _like(model: Tensor, values: Any) -> Tensor:
    """`values`, or zeros, with the device, dtype and strides of `model`."""
    if values is None or (values := torch.as_tensor(values)).is_meta:
        return torch.zeros_like(model)
    layouts = [(each.device, each.dtype, each.stride()) for each in (model, values)]
    return values if layouts[0] == layouts[1] else torch.empty_like(model).copy_(values)
