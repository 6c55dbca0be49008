"""A sweep's plots as PDF and SVG, and its tables as LaTeX, to go into a paper."""

import io
import re
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from rbtorch.report.axes import suits_log, tick_label
from rbtorch.report.plots import PALETTE, REFERENCE, Plot
from rbtorch.report.sweep_analysis import comparable, leader, leads, over_tasks
from rbtorch.report.sweep_plots import SweepPlots
from rbtorch.report.sweep_table import Row
from rbtorch.report.wording import assignments, figure

#: Inches: one column of a two-column paper.
_WIDTH, _HEIGHT = 3.4, 2.4
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    # Users' values stay text, and conferences refuse Type 3 fonts.
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}
_LATEX = {each: rf"\{each}" for each in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}


def write_figures(keys: list[str], rows: list[Row], folder: Path) -> None:
    plots = SweepPlots(keys, rows)
    folder.mkdir(parents=True, exist_ok=True)
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        kinds = {
            "curves": [_drawn(plot) for plot in plots.learning_curves()],
            "effect": [_drawn(plot) for plot in plots.score_against_keys()],
            "scores": [_scores(group) for group in comparable(rows)],
        }
        for kind, figures in kinds.items():
            for number, each in enumerate(figures, 1):
                for ending in ("pdf", "svg"):
                    each.savefig(image := io.BytesIO(), format=ending, bbox_inches="tight")
                    (folder / f"{kind}-{number}.{ending}").write_bytes(image.getvalue())
    (folder / "scores.tex").write_text(_scores_table(keys, rows), encoding="utf-8")
    if methods := over_tasks(keys, rows):
        header = [*map(_text, methods[0].values), r"IQM [95\% interval]", "Mean"]
        lines = [
            [*map(_text, values.values()), _estimate(iqm.value, iqm.ends), _estimate(mean, None)]
            for values, iqm, mean in methods
        ]
        table = _tabular(len(header) - 2, header, [lines])
        (folder / "over-tasks.tex").write_text(table, encoding="utf-8")


def _drawn(plot: Plot) -> Figure:
    drawing = Figure(figsize=(_WIDTH, _HEIGHT))
    axes = drawing.subplots()
    for label, curve, style, _ in plot.series:
        is_sparse = len(curve.x) <= 12
        dashes = (0, style.dashes) if style.dashes else "-"
        pen = {"color": style.colour, "linestyle": dashes, "marker": "o" if is_sparse else ""}
        axes.plot(curve.x, curve.y, label=_plain(label), linewidth=1.2, markersize=2.5, **pen)  # type: ignore[arg-type]
        if curve.low is not None and curve.high is not None:
            axes.fill_between(curve.x, curve.low, curve.high, color=style.colour, alpha=0.15, lw=0)
    for label, level in plot.levels.items():
        axes.axhline(level, color=REFERENCE.colour, linestyle=":", linewidth=1, label=label)
    if plot.log_x and suits_log(np.concatenate([each.curve.x for each in plot.series])):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(FuncFormatter(lambda *_: ""))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: tick_label(round(value, 12))))
    axes.set(title=_plain(plot.subject), xlabel=_plain(plot.x_label), ylabel=plot.y_label)
    if plot.legend:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    return drawing


def _scores(rows: list[Row]) -> Figure:
    """Each seed's score, with the mean and its interval."""
    drawing = Figure(figsize=(_WIDTH, 0.5 + 0.25 * len(rows)))
    axes, colour = drawing.subplots(), PALETTE[0].colour
    for place, row in enumerate(rows):
        axes.plot(row.scores, [place] * len(row.scores), "k.", markersize=3, alpha=0.5)
        if row.mean:
            axes.vlines(row.mean.value, place - 0.35, place + 0.35, color=colour)
        if row.mean and row.mean.ends:
            axes.fill_betweenx(
                [place - 0.25, place + 0.25], *row.mean.ends, color=colour, alpha=0.2, lw=0
            )
    axes.set_yticks(range(len(rows)), [_plain(assignments(row.setting.values)) for row in rows])
    axes.set(title=_plain(str(rows[0].task)), xlabel=f"final {rows[0].score_name}")
    axes.invert_yaxis()
    return drawing


def _scores_table(keys: list[str], rows: list[Row]) -> str:
    header = [*map(_text, keys), "Seeds", r"Mean [95\% interval]", "Behind the highest"]
    blocks = []
    for group in comparable(rows):
        behind, best = leads(group), leader(group)
        lines = []
        for row in group:
            mean = _estimate(row.mean.value, row.mean.ends, 4) if row.mean else "--"
            lead = behind.get(row.number)
            lines.append(
                [
                    *map(_text, row.setting.values.values()),
                    str(len(row.scores)),
                    rf"{{\boldmath {mean}}}" if row is best else mean,
                    _estimate(lead.mean, lead.ends) if lead else "--",
                ]
            )
        blocks.append(lines)
    return _tabular(len(keys), header, blocks)


def _tabular(text_columns: int, header: list[str], blocks: list[list[list[str]]]) -> str:
    columns = "l" * text_columns + "r" * (len(header) - text_columns)
    parts = ("".join(" & ".join(line) + " \\\\\n" for line in each) for each in [[header], *blocks])
    body = "\\midrule\n".join(parts)
    return (
        f"% Needs \\usepackage{{booktabs}}.\n\\begin{{tabular}}{{{columns}}}\n"
        f"\\toprule\n{body}\\bottomrule\n\\end{{tabular}}\n"
    )


def _estimate(value: float, ends: tuple[float, float] | None, digits: int = 3) -> str:
    first, *others = (figure(each, digits).replace(",", "{,}") for each in (value, *(ends or ())))
    return f"${first}$" + (f" $[{', '.join(others)}]$" if others else "")


def _text(text: str) -> str:
    return "".join(_LATEX.get(each, each) for each in _plain(text))


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f]", " ", text)
