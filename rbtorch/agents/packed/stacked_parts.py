"""The networks, targets and optimisers of several agents, each as one with a member axis."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from rbtorch.agents.parts import speed
from rbtorch.agents.parts.networks import Dense
from rbtorch.agents.parts.optimiser import Optimiser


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
                # With a storage of its own, copying or saving it leaves the other members out.
                own = torch.from_dlpack(row[start : start + each.numel()])
                each.data = own.as_strided(each.shape, each.stride()).copy_(each.detach())


@dataclass
class Turn:
    """Who takes part in the current update. The others are computed too, but never changed."""

    members: list[int] = field(default_factory=list)
    has_stepped: bool = False


class StackedNetwork:
    """Maps the members' rows, laid end to end, each through its own member's weights."""

    def __init__(self, dense: Dense, stack_of: dict[int, Tensor]) -> None:
        self._encoder, self._activation = dense.encoder, dense.activation
        self._towers = [
            [(stack_of[id(weight)], stack_of[id(bias)]) for weight, bias in tower]
            for tower in dense.towers
        ]

    def __call__(self, obs: Any) -> Tensor:
        features = self._encoder.forward(obs)
        outputs = [self._through(tower, features) for tower in self._towers]
        return outputs[0] if len(outputs) == 1 else torch.stack(outputs)

    def _through(self, tower: list[tuple[Tensor, Tensor]], features: Tensor) -> Tensor:
        members, twins = tower[0][0].shape[0], tower[0][0].ndim == 4
        x = features.reshape(members, -1, features.shape[1])
        rows = x.shape[1]
        if rows % 4:  # BLAS rounds otherwise where a member's result does not start at 16 bytes
            x = torch.constant_pad_nd(x, (0, 0, 0, -rows % 4))
        if twins:
            x = x.unsqueeze(1).expand(-1, 2, -1, -1).flatten(0, 1)
        for depth, (weight, bias) in enumerate(tower):
            if depth:
                x = self._activation(x)
            if twins:
                weight, bias = weight.flatten(0, 1), bias.flatten(0, 1)
            x = speed.stacked_affine(bias, x, weight)
        if rows % 4:
            x = x[:, :rows]
        if twins:
            return x.unflatten(0, (members, 2)).transpose(0, 1).flatten(1, 2)
        return x.flatten(0, 1)


class StackedTarget(StackedNetwork):
    def __init__(
        self, dense: Dense, stack_of: dict[int, Tensor], mine: Block, source: Block, turn: Turn
    ) -> None:
        super().__init__(dense, stack_of)
        self._mine, self._source, self._turn = mine.matrix, source.matrix, turn

    def follow(self, tau: float) -> None:
        for rows, _ in _runs(dict.fromkeys(self._turn.members)):
            self._mine[rows].lerp_(self._source[rows], tau)


class StackedOptimiser:
    """Each member's Adam, with that member's learning rate, count of steps and clipping."""

    def __init__(self, optimisers: Sequence[Optimiser], turn: Turn) -> None:
        self._optimisers, self._turn = optimisers, turn
        self.weights = Block([each.refit() for each in optimisers])
        self.parameters = [each.detach().requires_grad_() for each in self.weights.stacks]
        self._gradients = Block([[m.clone() for m in each.means] for each in optimisers])
        means = Block([each.means for each in optimisers])
        squares = Block([each.squares for each in optimisers])
        self._matrices = [each.matrix for each in (self.weights, self._gradients, means, squares)]
        [self._steps] = Block([[each.steps] for each in optimisers]).stacks
        self._ones = means.matrix.new_ones(len(optimisers))
        self._views: dict[tuple[int, int], list[list[Tensor]]] = {}

    def minimise(self, losses: Tensor) -> None:
        """One step for each member whose turn it is, down the gradient of its own loss."""
        found = speed.grad(losses, self.parameters, self._ones)
        for stack, gradient in zip(self._gradients.stacks, found, strict=True):
            stack.zero_() if gradient is None else stack.copy_(gradient)
        self._clip()
        self._turn.has_stepped = True
        members, steps = self._turn.members, self._steps.tolist()
        if len(members) == len(steps):
            self._steps.add_(1)
        else:
            self._steps[members] += 1
        # The kernel takes one learning rate, so neighbours that agree share a call.
        settings = {m: (steps[m], self._optimisers[m].lr_after(steps[m])) for m in members}
        for rows, (_, lr) in _runs(settings):
            if (key := (rows.start, rows.stop)) not in self._views:
                self._views[key] = [[each[rows]] for each in self._matrices]
            weights, gradients, means, squares = self._views[key]
            first = self._optimisers[rows.start]
            speed.adam(weights, gradients, means, squares, first.steps, lr, first.beta1)

    def _clip(self) -> None:
        limits = [each.max_grad_norm for each in self._optimisers]
        if any(limits):
            gradients = self._gradients.matrix
            norms = torch.linalg.vector_norm(gradients, dim=1).tolist()
            scales = [
                limit / norm if limit and norm > limit else 1.0
                for limit, norm in zip(limits, norms, strict=True)
            ]
            if min(scales) < 1:
                gradients.mul_(gradients.new_tensor(scales).unsqueeze(1))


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
