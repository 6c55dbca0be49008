"""Plots of a sweep. Scores on different tasks never share a plot."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from operator import methodcaller

import numpy as np

from rbtorch._settings import unquoted
from rbtorch.report.aggregate import Curve
from rbtorch.report.differences import mean_curve
from rbtorch.report.plots import PALETTE, Plot, Series, Style
from rbtorch.report.run_reader import LEARNING_METRICS
from rbtorch.report.sweep_analysis import comparable
from rbtorch.report.sweep_reader import grouped
from rbtorch.report.sweep_table import Row
from rbtorch.report.training_plots import STEPS, optimum_level

_X_LABELS = {
    "worth": "effective batch size",
    "fresh_td_ratio": "fresh TD ratio",
    "mean_age": "mean age in transitions",
}


class SweepPlots:
    """One swept key sets the colour, and each combination of the others gets a plot."""

    def __init__(self, keys: list[str], rows: list[Row]) -> None:
        self._keys = keys
        self._rows = [row for row in rows if row.setting.runs]
        self._has_many_tasks = len({row.task for row in self._rows}) > 1
        self._key = min(keys, key=lambda key: len(self._panels(key)), default="")
        self._values = list(dict.fromkeys(self._value(row) for row in self._rows))

    def learning_curves(self) -> list[Plot]:
        plots = [plot for rows in self._panels(self._key) if (plot := self._curves_of(rows))]
        # Plots of one quantity share their range, so that the eye can compare them.
        shared = []
        for alike in grouped(plots, lambda each: (each[0], each[1].y_label)):
            curves = [series.curve for _, plot in alike for series in plot.series]
            values = np.concatenate([y for curve in curves for y in curve[1:] if y is not None])
            shared += [replace(plot, y_includes=(values.min(), values.max())) for _, plot in alike]
        return shared

    def score_against_keys(self) -> list[Plot]:
        """For each key whose values are numbers: a line for each combination of the others."""
        plots = []
        for rows, key in product(comparable(self._rows), self._keys):
            if not all(type(unquoted(row.setting.values[key])) in (int, float) for row in rows):
                continue
            lines = [each for each in grouped(rows, methodcaller("without", key)) if len(each) > 1]
            if 0 < len(lines) <= len(PALETTE):
                series = [_against(key, *pair) for pair in zip(lines, PALETTE, strict=False)]
                labels = f"Score against {key}", key, f"final {rows[0].score_name}"
                note, task = self._task_note(rows), str(rows[0].task)
                plots.append(Plot(*labels, series, note, log_x=True, subject=task))
        return plots

    def score_against_replay(self) -> list[Plot]:
        plots = [self._scatter(rows, name) for rows in comparable(self._rows) for name in _X_LABELS]
        return [plot for plot in plots if plot]

    def _panels(self, key: str) -> list[list[Row]]:
        values = list(dict.fromkeys(row.setting.values.get(key) for row in self._rows))

        def panel(row: Row) -> Hashable:
            # Past the end of the palette, lines go on in a new plot.
            page = values.index(row.setting.values.get(key)) // len(PALETTE)
            return row.without(key), row.task, row.setting.runs[0].learning_metric, page

        return grouped(self._rows, panel)

    def _curves_of(self, rows: list[Row]) -> tuple[str | None, Plot] | None:
        metric, series = rows[0].setting.runs[0].learning_metric, []
        if metric is None:
            return None
        for row in rows:
            curves = [curve for run in row.setting.runs if (curve := run.curve(metric))]
            if curve := mean_curve(curves):
                series.append(self._series(row, curve))
        if not series:
            return None
        plot = Plot(
            rows[0].without(self._key) or "Learning curves",
            STEPS,
            LEARNING_METRICS[metric],
            series,
            self._task_note(rows),
            levels=optimum_level(rows[0].optimum),
            subject=f"{rows[0].task} {rows[0].without(self._key)}".strip(),
        )
        return rows[0].task, plot

    def _scatter(self, rows: list[Row], name: str) -> Plot | None:
        series = []
        for alike in grouped((row for row in rows if row.figures[name]), self._value):
            pairs = [(row.figures[name], row.mean) for row in alike]
            points = [(x.value, y.value, y.low, y.high) for x, y in pairs if x and y]
            each = self._series(alike[0], Curve(*np.array(points, float).T))
            series.append(each._replace(point_names=[str(row.number) for row in alike]))
        if sum(len(each.curve.x) for each in series) < 2:
            return None
        if len(self._values) > len(PALETTE):
            series = [each._replace(label="", style=PALETTE[0]) for each in series]
        return Plot(
            f"Score against {_X_LABELS[name].removesuffix(' in transitions')}",
            _X_LABELS[name],
            f"final {rows[0].score_name}",
            series,
            self._task_note(rows),
            log_x=True,
        )

    def _value(self, row: Row) -> str:
        return row.setting.values.get(self._key, "")

    def _series(self, row: Row, curve: Curve) -> Series:
        value = self._value(row)
        style = PALETTE[self._values.index(value) % len(PALETTE)]
        return Series(f"{self._key}={value}" if self._key else "", curve, style)

    def _task_note(self, rows: list[Row]) -> str:
        return f"On {rows[0].task}." if self._has_many_tasks else ""


def _against(key: str, rows: list[Row], style: Style) -> Series:
    points = [(unquoted(row.setting.values[key]), *row.mean[:3]) for row in rows if row.mean]
    points.sort(key=lambda point: point[0])
    return Series(rows[0].without(key), Curve(*np.array(points, float).T), style)
