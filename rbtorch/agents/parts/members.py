"""Sums over a batch that serve one agent and a pack alike.

A pack lays its members' rows end to end, so arithmetic on rows needs no change. Only the importance
weights, `[members, rows]`, and an agent's scalars, `[members]`, show that there are several.
"""

import torch
from torch import Tensor


def by_member(values: Tensor, weights: Tensor) -> Tensor:
    """`values` with their last axis in the shape of the weights."""
    return values if weights.ndim == 1 else values.unflatten(-1, weights.shape)


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    if weights.ndim == 1:
        return torch.dot(weights, values)
    return (weights * by_member(values, weights)).sum(1)


def mean_square(errors: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over all critics' squared errors `[critics, batch]`."""
    own = by_member(errors, weights)
    squares = weights * own * own
    return squares.mean() if weights.ndim == 1 else squares.mean((0, 2))


def for_each_row(scalar: Tensor, rows: Tensor) -> Tensor:
    """An agent's scalar, in a shape that combines with `rows`."""
    if scalar.ndim == 0:
        return scalar
    return scalar.unsqueeze(1).expand(-1, len(rows) // len(scalar)).flatten()
