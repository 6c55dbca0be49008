"""The networks, targets and optimisers of several agents, each as one with a member axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch.agents.parts import speed
from rbtorch.agents.parts.networks import ACTIVATIONS, MLP, Ensemble
from rbtorch.agents.parts.optimiser import Optimiser, rate_of, step_group

_LAYERS = (nn.Linear, nn.LayerNorm, *ACTIVATIONS.values())


def can_stack(network: nn.Module) -> bool:
    """Whether it is an `MLP` without dropout or batch normalisation, or an ensemble of such."""
    return all(
        type(each) is MLP and all(type(layer) in _LAYERS for layer in each.layers)
        for each in (network if type(network) is Ensemble else [network])
    )


class Block:
    """Tensors that every member has, moved into one matrix with a row for each member.

    The members' own tensors become views of it, so neither side is ever out of date.
    """

    def __init__(self, members: Sequence[Sequence[Tensor]]) -> None:
        # Vector instructions round the end of an array in another way, so nothing ends in
        # mid-vector: a member's result must not depend on its place.
        starts = [0]
        for each in members[0]:
            starts.append(starts[-1] + -(-each.numel() // 64) * 64)
        width = starts.pop()
        self.matrix = members[0][0].new_zeros(len(members), width)
        #: Each of the tensors, led by a member axis. A vector, which is a bias, becomes a row.
        self.stacks = [
            self.matrix.as_strided((len(members), *each.shape), (width, *each.stride()), start)
            for each, start in zip(map(_bias_as_row, members[0]), starts, strict=True)
        ]
        for row, tensors in zip(self.matrix, members, strict=True):
            for each, start in zip(tensors, starts, strict=True):
                own = row[start : start + each.numel()]
                if own.is_cpu:  # With a storage of its own, saving it leaves the others out.
                    own = torch.from_dlpack(own)
                each.data = own.as_strided(each.shape, each.stride()).copy_(each.detach())


@dataclass
class Turn:
    """Who takes part in the current update. The others are computed too, but never changed."""

    members: list[int] = field(default_factory=list)
    has_stepped: bool = False


class StackedNetwork(nn.Module):
    """Maps the members' rows, laid end to end, each through its own member's weights.

    `stack_of` gives the stack for each parameter of `network`, which is the first member's.
    """

    def __init__(self, network: Any, stack_of: dict[Tensor, Tensor]) -> None:
        super().__init__()
        self._is_ensemble = isinstance(network, Ensemble)
        networks = list(network) if self._is_ensemble else [network]
        self._encoder = networks[0].encoder
        self._towers = [
            [(layer, *map(stack_of.get, layer.parameters())) for layer in each.layers]
            for each in networks
        ]
        self._members = len(next(iter(stack_of.values())))

    def forward(self, obs: Any) -> Tensor:
        features = speed.call(self._encoder, obs)
        x = features.reshape(self._members, -1, features.shape[1])
        rows = x.shape[1]
        if rows % 4:  # BLAS rounds otherwise where a member's result does not start at 16 bytes
            x = torch.constant_pad_nd(x, (0, 0, 0, -rows % 4))
        outputs = [_through(tower, x)[:, :rows].flatten(0, 1) for tower in self._towers]
        return torch.stack(outputs) if self._is_ensemble else outputs[0]


def _through(tower: list[Any], x: Tensor) -> Tensor:
    for layer, *stacks in tower:
        if not stacks:
            x = layer.forward(x)
            continue
        weight, bias = stacks
        if isinstance(layer, nn.LayerNorm):
            x = nn.functional.layer_norm(x, layer.normalized_shape, eps=layer.eps) * weight + bias
        elif weight.shape[1] <= 8 < x.shape[1]:  # BLAS is slow where the result's rows are short.
            x = torch.baddbmm(bias.mT, weight, x.mT).mT
        else:
            x = torch.baddbmm(bias, x, weight.mT)
    return x


class StackedTarget(StackedNetwork):
    def __init__(
        self, network: Any, stack_of: dict[Tensor, Tensor], mine: Block, source: Block, turn: Turn
    ) -> None:
        super().__init__(network, stack_of)
        self._mine, self._source, self._turn = mine.matrix, source.matrix, turn

    def follow(self, tau: float) -> None:
        for rows, _ in _runs(dict.fromkeys(self._turn.members)):
            self._mine[rows].lerp_(self._source[rows], tau)


class StackedOptimiser:
    """Each member's Adam, with that member's settings and count of steps."""

    def __init__(self, optimisers: Sequence[Optimiser], turn: Turn) -> None:
        self._optimisers, self._turn = optimisers, turn
        for each in optimisers:
            each.refit()
        self.groups = [
            _StackedGroup(optimisers, index) for index in range(len(optimisers[0].param_groups))
        ]
        self.parameters = [each for group in self.groups for each in group.parameters]

    def minimise(self, losses: Tensor) -> None:
        """One step for each member whose turn it is, down the gradient of its own loss."""
        stacks = [each for group in self.groups for each in group.gradients.stacks]
        for stack, gradient in zip(stacks, speed.grad(losses, self.parameters), strict=True):
            stack.zero_() if gradient is None else stack.copy_(gradient)
        self._clip([group.gradients.matrix for group in self.groups])
        self._turn.has_stepped = True
        for group in self.groups:
            group.step(self._turn.members)

    def _clip(self, gradients: list[Tensor]) -> None:
        limits = [each.max_grad_norm for each in self._optimisers]
        if any(limits):
            whole = torch.cat(gradients, 1) if len(gradients) > 1 else gradients[0]
            norms = torch.linalg.vector_norm(whole, dim=1).tolist()
            scales = [
                limit / norm if limit and norm > limit else 1.0
                for limit, norm in zip(limits, norms, strict=True)
            ]
            for each in gradients if min(scales) < 1 else ():
                each.mul_(each.new_tensor(scales).unsqueeze(1))


class _StackedGroup:
    """One parameter group of each member's optimiser."""

    def __init__(self, optimisers: Sequence[Optimiser], index: int) -> None:
        self._method = optimisers[0].method
        self._groups = [each.param_groups[index] for each in optimisers]
        own = [group["params"] for group in self._groups]
        for parameter in (each for member in own for each in member):
            parameter.grad = torch.zeros_like(parameter)
        self.weights, self.gradients = Block(own), Block([[p.grad for p in each] for each in own])
        self.parameters = [each.detach().requires_grad_() for each in self.weights.stacks]
        states = [[o.state[p] for p in each] for o, each in zip(optimisers, own, strict=True)]
        exp_avg, exp_avg_sq, steps = (
            Block([[state[name] for state in each] for each in states])
            for name in ("exp_avg", "exp_avg_sq", "step")
        )
        self._matrices = [b.matrix for b in (self.weights, self.gradients, exp_avg, exp_avg_sq)]
        self._steps = steps.matrix

    def step(self, members: list[int]) -> None:
        steps = self._steps[:, 0].tolist()
        groups = {member: self._groups[member] for member in members}
        # The kernel takes one set of settings, so neighbours that agree share a call.
        settings = {m: (steps[m], rate_of(g), g["weight_decay"]) for m, g in groups.items()}
        for rows, (step, lr, _) in _runs(settings):
            tensors = [[each[rows]] for each in self._matrices]
            count = self._steps.new_full((), step)
            step_group(self._method, groups[rows.start], lr, *tensors, [count])
        for rows, _ in _runs(dict.fromkeys(members)):
            self._steps[rows].add_(1)
        for group in groups.values():
            if group["lr_half_life"] is not None:
                group["steps"].add_(1)


def _bias_as_row(tensor: Tensor) -> Tensor:
    return tensor.unsqueeze(0) if tensor.ndim == 1 else tensor


def _runs(values: dict[int, Any]) -> list[tuple[slice, Any]]:
    """Neighbouring members with equal values, as slices."""
    runs: list[list[Any]] = []
    for member, value in values.items():
        if runs and runs[-1][1] == member and runs[-1][2] == value:
            runs[-1][1] += 1
        else:
            runs.append([member, member + 1, value])
    return [(slice(start, stop), value) for start, stop, value in runs]
