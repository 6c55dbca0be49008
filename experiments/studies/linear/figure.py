"""Final performance against each predictor, with one line through each batch size's capacities."""

from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments.studies.linear.measures import PREDICTORS, SCORE, Measure, score
from rbtorch.report.sweep_reader import Setting, Sweep

_STYLE = ["tableau-colorblind10", {"font.size": 9}]
_MARKERS = "osD^vP"
_FACTOR = "batch_size"


def save(sweep: Sweep, path: Path) -> None:
    values = dict.fromkeys(setting.values[_FACTOR] for setting in sweep.settings)
    with matplotlib.style.context(_STYLE):
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        panels = figure.subplots(1, len(PREDICTORS), sharey=True)
        for axes, (name, predictor) in zip(panels, PREDICTORS.items(), strict=True):
            for index, value in enumerate(values):
                group = [each for each in sweep.settings if each.values[_FACTOR] == value]
                style = {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)]}
                _line(axes, group, predictor, label=value, **style)
            axes.set(xlabel=name, xscale="log")
            low, high = axes.get_xlim()
            axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 20 * low else (1, 2, 4, 6)))
            axes.xaxis.set_major_formatter("{x:,g}")
            axes.tick_params("x", which="minor", labelbottom=False)
        panels[0].set(ylabel=SCORE)
        handles, labels = panels[-1].get_legend_handles_labels()
        figure.legend(handles, labels, title=_FACTOR, loc="outside right upper")
        figure.savefig(path, dpi=90)


def _line(axes: Axes, group: list[Setting], x: Measure, **style: str) -> None:
    """The settings that have an `x`, in the sweep's order; a marker grows with the capacity."""
    points = [(each.aggregate(x), each.aggregate(score), rank) for rank, each in enumerate(group)]
    points = [(at.value, y, rank) for at, y, rank in points if at and y]
    axes.plot([at for at, *_ in points], [y.value for _, y, _ in points], ms=4, **style)
    for at, y, rank in points:
        size = 4 + 5 * rank / max(len(group) - 1, 1)
        axes.plot(at, y.value, marker=style["marker"], color=style["color"], ms=size)
        if y.low is not None:
            axes.vlines(at, y.low, y.high, color=style["color"], linewidth=0.8)
