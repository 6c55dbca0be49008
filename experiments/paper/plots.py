"""The two kinds of panel. Lines are predictions; dots are measurements."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from experiments.paper.checks import Check


def curve(axes: Axes, x: ArrayLike, check: Check, label: str | None = None) -> None:
    """A check's entries against `x`, with bars of two standard errors."""
    (line,) = axes.plot(x, check.predicted, label=label, linewidth=1.2)
    axes.errorbar(x, check.measured, 2 * check.error, fmt="o", markersize=3, color=line.get_color())


def rival_curve(axes: Axes, x: ArrayLike, values: ArrayLike, label: str) -> None:
    axes.plot(x, values + np.zeros(len(x)), ":", color="black", linewidth=1.2, label=label)


def scatter(axes: Axes, check: Check, label: str, marker: str = "o") -> None:
    """Measured against predicted: agreement is the diagonal."""
    axes.axline((0, 0), slope=1, color="0.7", linewidth=0.8, zorder=0)
    axes.errorbar(
        check.predicted, check.measured, 2 * check.error, fmt=marker, markersize=4, label=label
    )
    axes.set(xlabel="predicted", ylabel="measured")
