"""Fixed features for the linear agent. Each module maps K observations to a [K, size] matrix."""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import ArrayLike
from torch import Tensor

from rbtorch._checks import whole_number
from rbtorch.agents.parts.bounds import missing_bounds
from rbtorch.agents.parts.inputs import per_row, whole
from rbtorch.agents.parts.placement import Placed

_DEFAULT_BINARY_FEATURES = 8
_DEFAULT_MOST_TILES = 4096


class Features(Placed):
    size: int

    def __init__(self) -> None:
        super().__init__()
        self.float_dtype = torch.float64


class OneHot(Features):
    """One feature a state. With `drop_reference` the first state has none, so its value is 0.

    The critic needs that: full one-hot features add up to a constant, against Assumption 4.3.
    """

    def __init__(self, space: spaces.Discrete, *, drop_reference: bool) -> None:
        super().__init__()
        self.states: Tensor
        states = int(space.start) + torch.arange(int(drop_reference), int(space.n))
        self.register_buffer("states", states, persistent=False)
        self.size = len(states)

    def forward(self, obs: Tensor) -> Tensor:
        return (_states(obs)[:, None] == self.states).to(self.float_dtype)


class Table(Features):
    """Row `s` of a matrix Φ for state `s`."""

    def __init__(self, space: spaces.Discrete, matrix: ArrayLike) -> None:
        super().__init__()
        matrix = np.array(matrix, dtype=np.float64)
        if matrix.ndim != 2 or len(matrix) != space.n or not np.isfinite(matrix).all():
            raise ValueError(
                f"a feature matrix needs one row of finite numbers for each of {space.n} states; "
                f"this one has shape {matrix.shape}"
            )
        if not _meets_assumption_4(matrix):
            warnings.warn(
                "the features break Assumption 4, so the critic has no unique limit: "
                "their columns and a column of ones must be linearly independent",
                stacklevel=2,
            )
        self.matrix: Tensor
        self.register_buffer("matrix", torch.from_numpy(matrix))
        self.first_state = int(space.start)
        self.size = matrix.shape[1]

    def forward(self, obs: Tensor) -> Tensor:
        return self.matrix[_states(obs) - self.first_state]


class TileCoding(Features):
    """`tilings` shifted grids over a box, each with one active tile (Sutton and Barto, 9.5.4).

    A grid has `tiles` tiles across `bounds`, a (low, high) pair for each component, by default the
    space's own. Values outside fall in the edge tiles. A component with an infinite bound is
    squashed by tanh first. If there are more tiles than `max_size`, they share features at random.
    """

    def __init__(
        self,
        space: spaces.Box,
        *,
        tilings: int,
        tiles: int,
        bounds: ArrayLike | None,
        max_size: int,
    ) -> None:
        super().__init__()
        low, high = _low_and_high(space, bounds)
        spanned = space if bounds is None else spaces.Box(low, high, dtype=np.float64)
        unbounded = np.logical_or(*missing_bounds(spanned)).ravel()
        low, high = np.where(unbounded, -1.0, low), np.where(unbounded, 1.0, high)
        components = len(low)
        # Shifts in the ratio 1, 3, 5, ... keep the grids from lining up along a diagonal.
        shifts = np.outer(np.arange(tilings), 2 * np.arange(components) + 1) % tilings / tilings

        # A tile's feature is the sum of one code for each of its coordinates, modulo the size.
        side = tiles + 1
        self.size = min(tilings * side**components, max_size)
        if tilings * side**components <= max_size:
            places = side ** np.arange(components)
            codes = np.tile(np.outer(places, np.arange(side)), (tilings, 1, 1))
            codes[:, 0, :] += side**components * np.arange(tilings)[:, None]
        else:
            codes = np.random.default_rng(0).integers(self.size, size=(tilings, components, side))

        self.tiles = tiles
        self.unbounded: Tensor
        self.low: Tensor
        self.width: Tensor
        self.shifts: Tensor
        self.codes: Tensor
        self.code_rows: Tensor
        arrays = {
            "unbounded": unbounded,
            "low": low,
            "width": np.where(high > low, high - low, 1.0),
            "shifts": shifts,
            "codes": codes.ravel(),
            "code_rows": side * np.arange(tilings * components).reshape(tilings, components),
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(array))

    def forward(self, obs: Tensor) -> Tensor:
        obs = obs.reshape(obs.shape[0], -1).to(self.float_dtype)
        if not torch.compiler.is_exporting() and obs.isnan().any():
            raise FloatingPointError("an observation is NaN, so it lies in no tile")
        obs = torch.where(self.unbounded, obs.tanh(), obs)
        position = ((obs - self.low) / self.width).clamp(0, 1) * self.tiles
        coordinates = (position[:, None, :] + self.shifts).long()
        active = self.codes[self.code_rows + coordinates].sum(dim=2) % self.size
        return obs.new_zeros(obs.shape[0], self.size).scatter_(1, active, 1.0)


def random_binary(states: int, size: int) -> np.ndarray:
    """A [states, size] matrix of coin flips that meets Assumption 4, the same in every run."""
    if size >= states:
        raise ValueError(
            f"random binary features need num_features below the {states} states "
            f"(Assumption 4), not {size}"
        )
    rng = np.random.default_rng(0)
    while True:
        matrix = rng.integers(2, size=(states, size))
        if _meets_assumption_4(matrix):
            return matrix


def critic_features(
    space: spaces.Space,
    features: str | ArrayLike,
    *,
    num_features: int | None,
    tilings: int,
    tiles: int,
    tile_bounds: ArrayLike | None,
) -> Features:
    """The features that the agent's arguments of the same names ask for."""
    kind = features if isinstance(features, str) else "matrix"
    size = None if num_features is None else whole_number("num_features", num_features)
    if isinstance(space, spaces.Discrete):
        if kind in ("auto", "one_hot"):
            return OneHot(space, drop_reference=True)
        if kind == "random_binary":
            states = int(space.n)
            size = size or min(_DEFAULT_BINARY_FEATURES, states - 1)
            return Table(space, random_binary(states, size))
        if not isinstance(features, str):
            return Table(space, features)
        choices = "auto, one_hot, random_binary or a matrix"
    elif isinstance(space, spaces.Box) and len(space.shape) <= 1:
        if kind in ("auto", "tile_coding"):
            return TileCoding(
                space,
                tilings=whole_number("tilings", tilings),
                tiles=whole_number("tiles", tiles),
                bounds=tile_bounds,
                max_size=size or _DEFAULT_MOST_TILES,
            )
        choices = "auto or tile_coding"
    else:
        raise ValueError(
            f"the linear actor-critic needs Discrete or flat Box observations, not {space}"
        )
    raise ValueError(
        f"features for {type(space).__name__} observations must be {choices}, not {kind!r}"
    )


def _states(obs: Tensor) -> Tensor:
    return whole(per_row(obs, "obs"), "a Discrete observation")


def _meets_assumption_4(matrix: np.ndarray) -> bool:
    with_ones = np.column_stack([matrix, np.ones(len(matrix))])
    return bool(np.linalg.matrix_rank(with_ones) == with_ones.shape[1])


def _low_and_high(space: spaces.Box, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        return space.low.astype(np.float64).ravel(), space.high.astype(np.float64).ravel()
    pairs = np.array(bounds, dtype=np.float64)
    if pairs.shape != (space.low.size, 2) or not (pairs[:, 0] < pairs[:, 1]).all():
        raise ValueError(
            f"tile_bounds must be {space.low.size} pairs (low, high) with low < high, not {bounds}"
        )
    return pairs[:, 0], pairs[:, 1]
