"""A figure with its 95% interval, and how figures leave the package as JSON."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

Interval = tuple[float, float]
Curve = dict[str, list[float]]
#: Parts that happen to agree exactly prove no certainty, so a ratio keeps this margin at least.
SMALLEST_MARGIN = 0.01


class Estimate(NamedTuple):
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @property
    def interval(self) -> Interval:
        return self.low, self.high

    @property
    def is_precise(self) -> bool:
        """Whether the interval stays within a factor of two of the value."""
        return self.high <= 2 * self.value and self.value <= 2 * self.low


def margin(errors: np.ndarray) -> float:
    """Half the 95% interval of a figure, from the shares of independent parts in its error."""
    parts = len(errors)
    if parts < 2:
        return math.nan
    return float(special.stdtrit(parts - 1, 0.975) * np.sqrt(errors @ errors * parts / (parts - 1)))


def effective_size(relative_variance: float, spread: float) -> Estimate:
    """`K_eff` from `C_Y(0) / C_Z(0)` and its margin, with an interval even on a log scale."""
    if not relative_variance > 1e-12:
        return Estimate()
    size = 1 / float(relative_variance)
    factor = math.exp(np.clip(spread * size, SMALLEST_MARGIN, 50))
    return Estimate(size, size / factor, size * factor)


def number(value: float, trusted: bool = True) -> float | None:
    """A float for JSON: None if it is not finite or not to be trusted."""
    return float(value) if trusted and math.isfinite(value) else None


def bounds(interval: Interval, trusted: bool = True) -> list[float] | None:
    return [float(end) for end in interval] if trusted and np.isfinite(interval).all() else None


def curve(x: np.ndarray, y: np.ndarray) -> Curve:
    """Points for a plot, at a precision that keeps the JSON small."""
    return {axis: [float(f"{v:.6g}") for v in values] for axis, values in (("x", x), ("y", y))}
