"""Drawing a plot as SVG. Matplotlib would take longer over a report than a short run trains."""

from collections.abc import Callable, Iterator
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from rbtorch.report.axes import Axis, suits_log, tick_label
from rbtorch.report.plots import REFERENCE, Plot, Series, Style

_WIDTH, _HEIGHT = 280, 190
_TOP, _BOTTOM, _RIGHT = 5, 159, 269
_MOST_POINTS = 1000
#: Up to this many points get a marker and an error bar each; more make a line in a band.
_FEW_POINTS = 12

#: From values to positions in the image.
Place = Callable[[Any], Any]


def to_svg(plot: Plot) -> bytes:
    """The axes alone: the page sets the title and legend, where long names can wrap."""
    x_axis, y_axis = _axes(plot)
    left = 20 + 6 * max([3, *(len(tick_label(each)) for each in y_axis.ticks())])

    def across(values: Any) -> Any:
        return (left + (_RIGHT - left) * x_axis.share(values)).round(2)

    def up(values: Any) -> Any:
        return (_BOTTOM + (_TOP - _BOTTOM) * y_axis.share(values)).round(2)

    image = _tag(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {_WIDTH} {_HEIGHT}",
        width=f"{_WIDTH}pt",
        height=f"{_HEIGHT}pt",
        font_family="DejaVu Sans, Verdana, Arial, sans-serif",
        font_size=9.5,
        stroke_linejoin="round",
    )
    image.append(_tag("rect", width=_WIDTH, height=_HEIGHT, fill="white"))
    grid = Style("#ececec", width=0.8)
    for tick in x_axis.ticks():
        image.append(_line(f"M{across(tick)},{_TOP}V{_BOTTOM}", grid))
        image.append(_text(tick_label(tick), "middle", x=across(tick), y=_BOTTOM + 11))
    for tick in y_axis.ticks():
        image.append(_line(f"M{left},{up(tick)}H{_RIGHT}", grid))
        image.append(_text(tick_label(tick), "end", x=left - 3.5, y=up(tick), dy=3.5))
    image.append(_line(f"M{left},{_TOP}V{_BOTTOM}H{_RIGHT}", Style("#999999", width=0.8)))
    image.append(_text(plot.x_label, "middle", x=(left + _RIGHT) / 2, y=_BOTTOM + 25))
    turned = f"translate(11 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    image.append(_text(plot.y_label, "middle", transform=turned))
    for series in plot.series:
        image.extend(_shapes(series, across, up))
    image.extend(_line(f"M{left},{up(y)}H{_RIGHT}", REFERENCE) for y in plot.levels.values())
    image.extend(_line(f"M{across(x)},{_TOP}V{_BOTTOM}", REFERENCE) for x in plot.marks.values())
    return tostring(image)


def _axes(plot: Plot) -> tuple[Axis, Axis]:
    curves = [each.curve for each in plot.series]
    x = np.concatenate([[], *(curve.x for curve in curves)])
    y = np.concatenate([[], *(curve.y for curve in curves)])
    log_x, log_y = plot.log_x and suits_log(x), plot.log_y and suits_log(y)
    ends = [end for curve in curves for end in (curve.low, curve.high) if end is not None]
    lines = [*plot.levels.values(), *(() if log_y else plot.y_includes)]
    return (
        Axis(np.concatenate([x, list(plot.marks.values())]), log=log_x),
        Axis(np.concatenate([y, *ends, lines]), log=log_y),
    )


def _shapes(series: Series, across: Place, up: Place) -> Iterator[Element]:
    curve, colour, names = series.curve, series.style.colour, series.point_names
    count = len(curve.x)
    kept = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)
    x, y = across(curve.x[kept]), up(curve.y[kept])
    known = np.isfinite(curve.x[kept]) & np.isfinite(curve.y[kept])
    # A point between two gaps would not show as part of a line.
    padded = np.pad(known, 1)
    marked = known & (~(padded[:-2] | padded[2:]) | (count <= _FEW_POINTS or names is not None))
    if curve.low is not None and curve.high is not None:
        low, high = up(curve.low[kept]), up(curve.high[kept])
        bounded = known & np.isfinite(low + high)
        for run in _unbroken(bounded & ~marked):
            outline = f"M{_points(x[run], low[run])} {_points(x[run[::-1]], high[run[::-1]])}Z"
            yield _tag("path", d=outline, fill=colour, opacity=0.16)
        for i in np.flatnonzero(bounded & marked):
            yield _tag("path", d=f"M{x[i]},{low[i]}V{high[i]}", stroke=colour, opacity=0.6)
    if names is None:
        yield from (_line(f"M{_points(x[run], y[run])}", series.style) for run in _unbroken(known))
    for i in np.flatnonzero(marked):
        yield _tag("circle", cx=x[i], cy=y[i], r=2.5, fill=colour)
        if names is not None:
            yield _text(names[kept[i]], "start", x=x[i], y=y[i], dx=4, dy=-3, font_size=8.5)


def _unbroken(chosen: np.ndarray) -> list[np.ndarray]:
    """The indices of each stretch of two or more chosen points."""
    indices = np.flatnonzero(chosen)
    return [
        run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(run) > 1
    ]


def _points(x: np.ndarray, y: np.ndarray) -> str:
    return " ".join(f"{a},{b}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _line(path: str, style: Style) -> Element:
    dashes = " ".join(f"{each * style.width:g}" for each in style.dashes) or "none"
    pen = {"stroke": style.colour, "stroke_width": style.width, "stroke_dasharray": dashes}
    return _tag("path", d=path, fill="none", **pen)


def _text(text: str, anchor: str, **attributes: Any) -> Element:
    element = _tag("text", text_anchor=anchor, fill="#333333", **attributes)
    # SVG is XML, which has no way to hold a control character.
    element.text = "".join(each if each.isprintable() else " " for each in text)
    return element


def _tag(name: str, **attributes: Any) -> Element:
    return Element(name, {key.replace("_", "-"): str(value) for key, value in attributes.items()})
