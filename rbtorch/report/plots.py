"""What a plot shows, as plain data, and the one way of drawing it."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from rbtorch.report.aggregate import Curve


class Style(NamedTuple):
    """Neighbouring styles differ in dashes as well as in colour."""

    colour: str
    dashes: tuple[float, ...] = ()
    width: float = 1.6


#: Okabe and Ito's colours, which stay apart under colour blindness; yellow is too pale for lines.
PALETTE = (
    Style("#0072b2"),
    Style("#e69f00", (5, 1.5)),
    Style("#009e73", (5, 1.2, 1.2, 1.2)),
    Style("#d55e00", (1.2, 1.2)),
    Style("#cc79a7", (2.5, 1.5)),
    Style("#56b4e9", (9, 1.5)),
    Style("#000000", (3, 1.2, 1, 1.2, 1, 1.2)),
)
INPUT = Style("#d55e00", width=1.2)
MEASURED = Style("#56b4e9", width=2.8)
PREDICTED = Style("#111111", (3, 2), 1.2)
REFERENCE = Style("#666666", (1, 2), 1.3)

_INCHES = (3.9, 2.65)
_MOST_POINTS = 1000
#: Up to this many points get a marker and an error bar each; more make a line in a band.
_FEW_POINTS = 12
_SETTINGS: dict[str, Any] = {
    "text.parse_math": False,
    # As text, labels are small and quick to write, and can use the reader's fonts.
    "svg.fonttype": "none",
    "svg.hashsalt": "rbtorch",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#999999",
    "axes.labelcolor": "#333333",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "xtick.labelcolor": "#333333",
    "ytick.labelcolor": "#333333",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


class Series(NamedTuple):
    label: str
    curve: Curve
    style: Style = PALETTE[0]
    #: A name to write beside each point. Such points are not joined.
    point_names: list[str] | None = None


@dataclass(frozen=True)
class Plot:
    """A logarithmic axis falls back to a linear one for values that do not suit it."""

    title: str
    x_label: str
    y_label: str
    series: list[Series]
    note: str = ""
    log_x: bool = False
    log_y: bool = False
    #: Values that the y axis must take in, such as 0.
    y_includes: tuple[float, ...] = ()
    #: Horizontal and vertical reference lines, by label.
    levels: dict[str, float] = field(default_factory=dict)
    marks: dict[str, float] = field(default_factory=dict)

    @property
    def legend(self) -> list[tuple[str, Style, bool]]:
        """Each label, its style, and whether it is drawn as a line."""
        entries = [(each.label, each.style, each.point_names is None) for each in self.series]
        entries += [(label, REFERENCE, True) for label in self.levels | self.marks]
        return [entry for entry in entries if entry[0]]


@contextmanager
def plot_style() -> Iterator[None]:
    """Our look whatever the user's Matplotlib settings are, and theirs back afterwards."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def to_svg(plot: Plot) -> bytes:
    """The axes alone: the page sets the title and legend, where long names can wrap."""
    with plot_style():
        figure = Figure(_INCHES)
        axes = figure.add_subplot()
        draw(plot, axes)
        # A layout engine would fit the margin exactly, but draws every plot twice.
        characters = max(3, *(len(_tick(value)) for value in axes.yaxis.get_majorticklocs()))
        figure.subplots_adjust(0.07 + 0.022 * characters, 0.165, 0.96, 0.975)
        file = io.BytesIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(file, format="svg", metadata=metadata)
    return file.getvalue()


def draw(plot: Plot, axes: Axes) -> None:
    curves = [each.curve for each in plot.series]
    if plot.log_x and _suits_log(np.concatenate([curve.x for curve in curves])):
        axes.set_xscale("log")
    if plot.log_y and _suits_log(np.concatenate([curve.y for curve in curves])):
        axes.set_yscale("log")
    for series in plot.series:
        _draw_series(series, axes)
    for label, level in plot.levels.items():
        axes.axhline(level, label=label, **_line(REFERENCE))
    for label, mark in plot.marks.items():
        axes.axvline(mark, label=label, **_line(REFERENCE))
    if axes.get_yscale() == "linear":
        for value in (*plot.y_includes, *plot.levels.values()):
            axes.update_datalim([(0, value)], updatex=False)
    axes.autoscale()
    _label_axis(axes.xaxis, plot.x_label)
    _label_axis(axes.yaxis, plot.y_label)


def _draw_series(series: Series, axes: Axes) -> None:
    count, colour = len(series.curve.x), series.style.colour
    kept = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    x, y = series.curve.x[kept], series.curve.y[kept]
    # A point between two gaps would not show as part of a line.
    known = np.pad(np.isfinite(y), 1)
    marked = ~(known[:-2] | known[2:]) | (count <= _FEW_POINTS or series.point_names is not None)
    line = _line(series.style)
    if series.point_names is not None:
        line["linestyle"] = "none"
        for name, point in zip(series.point_names, zip(x, y, strict=True), strict=True):
            axes.annotate(_printable(name), point, (4, 3), textcoords="offset points", size=8.5)
    marker = "o" if marked.any() else ""
    axes.plot(x, y, label=series.label, marker=marker, markersize=4, markevery=marked, **line)
    if series.curve.low is not None and series.curve.high is not None:
        low, high = series.curve.low[kept], series.curve.high[kept]
        if marked.any():
            axes.vlines(x[marked], low[marked], high[marked], colors=colour, linewidth=1, alpha=0.6)
        if not marked.all():
            axes.fill_between(x, low, high, color=colour, alpha=0.16, linewidth=0)


def _line(style: Style) -> dict[str, Any]:
    dashes = (0, style.dashes) if style.dashes else "solid"
    return {"color": style.colour, "linewidth": style.width, "linestyle": dashes}


def _suits_log(values: np.ndarray) -> bool:
    return bool(0 < 10 * np.nanmin(values) < np.nanmax(values))


def _label_axis(axis: Axis, label: str) -> None:
    axis.set_label_text(_printable(label))
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 3) if high < 200 * low else (1,), numticks=7))
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))


def _tick(value: float) -> str:
    """Short, and without Matplotlib's mathtext, which is switched off."""
    if value and not 1e-3 <= abs(value) < 1e9:
        text = np.format_float_scientific(value, precision=6, trim="-", exp_digits=1)
    elif abs(value) >= 1e6:
        text = f"{value / 1e6:.7g}M"
    else:
        text = f"{value / 1e3:.7g}k" if abs(value) >= 1e3 else f"{value:.7g}"
    return text.replace("+", "").replace(".e", "e").replace("-", "−")


def _printable(text: str) -> str:
    """SVG is XML, which has no way to hold a control character."""
    return "".join(each if each.isprintable() else " " for each in text)
