"""Plots of the monitor's metrics over a run. Titles, units and captions are those of `METRICS`."""

import numpy as np

from rbtorch._metrics import METRICS
from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import MEASURED, PALETTE, PREDICTED, Plot, Series, Style
from rbtorch.report.run_reader import Run
from rbtorch.report.training_plots import STEPS

#: The lines of these groups repeat the latest measurement at fixed parameters.
_REPEATED = ("replay/gradient/", "replay/frozen/")


def metric_plot(run: Run, name: str) -> Plot | None:
    return _plot(run, name, [("", name, PALETTE[0])])


def worth_over_time(run: Run) -> Plot | None:
    lines = [
        ("critic’s gradient", "replay/gradient/worth", PALETTE[1]),
        (str(run.main_probe), f"replay/{run.main_probe}/worth", PALETTE[0]),
    ]
    return _plot(run, "replay/<probe>/worth", lines)


def theory_check_over_time(run: Run) -> Plot | None:
    lines = [
        ("measured", f"replay/{run.main_probe}/effective_batch_size", MEASURED),
        ("predicted", f"replay/{run.main_probe}/predicted_effective_batch_size", PREDICTED),
    ]
    return _plot(run, "replay/<probe>/effective_batch_size", lines)


def _plot(run: Run, name: str, lines: list[tuple[str, str, Style]]) -> Plot | None:
    series = [
        Series(label, curve, style) for label, key, style in lines if (curve := _curve(run, key))
    ]
    if not series:
        return None
    label, unit, meaning, has_interval = METRICS[name]
    note = meaning.replace("`", "") + " With 95% intervals." * has_interval
    levels = {"equal error": 1.0} if unit == "ratio" else {}
    if run.config and (unit == "independent samples" or name.endswith("noise_scale")):
        levels = {f"batch size, {run.batch_size:,}": run.batch_size}
    ends = {"share": (0, 1), "cosine": (0, 1), "ratio": ()}.get(unit, (0,))
    return Plot(label, STEPS, unit, series, note, y_includes=ends, levels=levels)


def _curve(run: Run, key: str) -> Curve | None:
    """A metric and its interval, with NaN wherever the monitor withheld it."""
    names = "step", key, f"{key}_low", f"{key}_high"
    points = np.array([[row.get(name) for name in names] for row in run.replay_rows], float)
    if not np.isfinite(points.reshape(-1, 4)[:, 1]).any():
        return None
    if key.startswith(_REPEATED):
        points = points[np.diff(points[:, 1], prepend=np.nan) != 0]
    return Curve(*points.T)
