"""Plots of the curves in `ReplayMonitor.to_dict`. A curve that it withheld is left out."""

from typing import Any

import numpy as np

from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import INPUT, MEASURED, PALETTE, PREDICTED, Plot, Series
from rbtorch.report.wording import figure

_KINDS = {
    "input": ("input", INPUT),
    "measured": ("batches, measured", MEASURED),
    "predicted": ("batches, predicted", PREDICTED),
}


def autocorrelation(name: str, probe: dict[str, Any]) -> Plot | None:
    # Lag 0 is 1 by definition, and would flatten the rest.
    series = _series(probe["autocorrelation"], first=1)
    if not series:
        return None
    note = "Provisional: the input is not steady or not long enough."
    if (time := probe["correlation_time"]) is not None:
        note = f"The input’s correlation time is {figure(time)} steps."
    axes = ("lag in environment steps", "autocorrelation")
    return Plot(f"Autocorrelation of {name}", *axes, series, note, log_x=True, y_includes=(0,))


def spectrum(name: str, probe: dict[str, Any]) -> Plot | None:
    series = _series(probe["spectrum"])
    if not series:
        return None
    period = probe["dominant_period"]
    return Plot(
        f"Spectrum of {name}",
        "cycles per environment step",
        "power / input variance",
        series,
        "No cycle stands out." if not period and probe["correlation_time"] is not None else "",
        log_x=True,
        log_y=True,
        y_includes=(0,),
        marks={f"dominant cycle, {figure(period)} steps": 1 / period} if period else {},
    )


def draw_plots(buffer: dict[str, Any]) -> list[Plot]:
    """What the sampler really drew: time differences, ages and reuse."""
    plots = []

    def add(title: str, x_label: str, series: list[Series], note: str, mean: Any = None) -> None:
        marks = {} if mean is None else {f"mean, {figure(mean)}": mean}
        plots.append(
            Plot(title, x_label, "probability", series, note, y_includes=(0,), marks=marks)
        )

    if series := _series(buffer["time_differences"]):
        note = "From a transition of one batch to a transition of the next."
        add("Time differences", "transitions apart", series, note)
    if ages := buffer["ages"]:
        series = [Series("", _curve(ages))]
        add(
            "Age",
            "age in transitions",
            series,
            "Of the transitions in the latest batches.",
            buffer["mean_age"],
        )
    if uses := buffer["uses"]:
        note = f"Of the overwritten transitions, {buffer['never_sampled']:.1%} were never drawn."
        add("Reuse", "times drawn", [Series("", _curve(uses))], note, buffer["reuse"])
    return plots


def error_by_age(frozen: list[dict[str, Any]]) -> Plot | None:
    entries = [each for each in frozen if each.get("td_by_age")]
    if not entries:
        return None
    chosen = {each["rows"]: each["td_by_age"] for each in (entries[len(entries) // 2], entries[-1])}
    series = [
        Series(f"at step {rows:,}", _curve(points), style)
        for (rows, points), style in zip(reversed(chosen.items()), PALETTE, strict=False)
    ]
    note = "The critic’s error on stored transitions, the newest on the left."
    axes = "age in transitions", "mean |TD error|"
    return Plot("TD error by age", *axes, series, note, y_includes=(0,))


def live_plots(signals: dict[str, Any]) -> list[Plot]:
    return [
        Plot(
            f"Live {name}",
            "lag in updates",
            "autocorrelation",
            [Series("", _curve(signal["curve"], first=1))],
            f"Of its batch mean in the latest updates (mean {figure(signal['mean'])}, standard "
            f"deviation {figure(signal['std'])}). It moves with the parameters, so no formula "
            "applies.",
            log_x=True,
            y_includes=(0, 1),
        )
        for name, signal in signals.items()
        if signal["curve"]
    ]


def _series(curves: dict[str, Any], first: int = 0) -> list[Series]:
    return [
        Series(label, _curve(curves[kind], first), style)
        for kind, (label, style) in _KINDS.items()
        if curves.get(kind) and len(curves[kind]["x"]) > first
    ]


def _curve(points: dict[str, list[float]], first: int = 0) -> Curve:
    return Curve(np.array(points["x"][first:], float), np.array(points["y"][first:], float))
