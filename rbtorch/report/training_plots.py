"""Plots of a run over its steps, from the rows that it logged."""

from typing import Any

import numpy as np

from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import MEASURED, PREDICTED, Plot, Series
from rbtorch.report.run_reader import LEARNING_METRICS, Run
from rbtorch.report.wording import counted, figure

STEPS = "environment steps"


def learning_curve(run: Run) -> Plot | None:
    metric = run.learning_metric
    return _score_plot(run, metric, "Learning curve") if metric else None


def learning_plots(run: Run) -> list[Plot]:
    """The learning curve, what the agent earned while it trained, and all that it logged."""
    earned = "train/episode_return" if run.curve("train/episode_return") else "train/reward"
    plots = [learning_curve(run)]
    for metric, title in (("eval/return", "Evaluation"), (earned, "While training")):
        if metric != run.learning_metric:
            plots.append(_score_plot(run, metric, title))
    logged = dict.fromkeys(key for row in run.metrics for key in row if key.startswith("agent/"))
    for metric in logged:
        if curve := run.curve(metric):
            name, series = metric.removeprefix("agent/"), [Series("", curve)]
            note = "The mean over the latest updates."
            if lost := sum(metric in row for row in run.metrics) - len(curve.x):
                note += f" Not shown: {counted(lost, 'value')} of NaN or infinity."
            plots.append(Plot(metric, STEPS, name, series, note, log_y=name.endswith("loss")))
    return [plot for plot in plots if plot]


def _score_plot(run: Run, metric: str, title: str) -> Plot | None:
    curve = run.curve(metric)
    if curve is None:
        return None
    label, note, levels = "", "", {}
    if metric in ("eval/average_reward", "train/reward") and run.optimum is not None:
        levels = optimum_level(run.optimum)
        label = "policy" if metric == "eval/average_reward" else "reward earned"
    if metric == "eval/average_reward":
        note = "The policy’s long-run reward per step, solved exactly from the MDP."
    elif metric == "eval/return":
        spread = run.curve("eval/return_std")
        if spread and np.array_equal(spread.x, curve.x):
            curve = Curve(curve.x, curve.y, curve.y - spread.y, curve.y + spread.y)
        note = "The mean ± one standard deviation over the episodes of each evaluation."
    else:
        note = "The mean since the point before, exploration included."
    return Plot(title, STEPS, LEARNING_METRICS[metric], [Series(label, curve)], note, levels=levels)


def optimum_level(optimum: float | None) -> dict[str, float]:
    return {} if optimum is None else {f"exact optimum, {figure(optimum, 5)}": optimum}


def theory_check_over_time(run: Run) -> Plot | None:
    probe = run.main_probe
    series = [
        Series(label, curve, style)
        for label, name, style in (
            ("measured", "effective_batch_size", MEASURED),
            ("predicted", "predicted_effective_batch_size", PREDICTED),
        )
        if (curve := with_gaps(run.replay_rows, "step", f"replay/{probe}/{name}"))
    ]
    if not series:
        return None
    return Plot(
        f"Effective batch size of {probe}",
        STEPS,
        "effective batch size",
        series,
        "With 95% intervals. Where a figure could not be trusted, there is a gap.",
        y_includes=(0,),
        levels=batch_size_level(run),
    )


def age_over_time(run: Run) -> Plot | None:
    curve = run.curve("replay/mean_age")
    if curve is None:
        return None
    note = "A row’s age is the number of rows written after it."
    series = [Series("", curve)]
    return Plot("How old the batches were", STEPS, "mean age", series, note, y_includes=(0,))


def frozen_plots(run: Run) -> list[Plot]:
    entries, plots = run.diagnostics.get("frozen", []), []
    if curve := with_gaps(entries, "rows", "td_effective_batch_size"):
        plots.append(
            Plot(
                "TD error at frozen parameters",
                "rows written",
                "effective batch size",
                [Series("predicted", curve)],
                "What a batch is worth to the critic, from the TD error along the newest rows. "
                "Bars are 95% intervals.",
                y_includes=(0,),
                levels=batch_size_level(run),
            )
        )
    if curve := with_gaps(entries, "rows", "gradient_correlation"):
        plots.append(
            Plot(
                "Gradients at frozen parameters",
                "rows written",
                "cosine",
                [Series("", curve)],
                "Between the gradients of successive batches: near 1 they agree, near 0 each is "
                "mostly noise. Bars are 95% intervals.",
                y_includes=(0, 1),
            )
        )
    return plots


def batch_size_level(run: Run) -> dict[str, float]:
    size = run.config.get("batch_size")
    return {f"batch size, {size:,}": size} if size else {}


def with_gaps(rows: list[dict[str, Any]], x: str, y: str) -> Curve | None:
    """A figure and its interval, with NaN wherever the monitor withheld it."""
    points = []
    for row in rows:
        ends = row.get(f"{y}_interval") or (row.get(f"{y}_low"), row.get(f"{y}_high"))
        points.append((row[x], row.get(y), *ends))
    columns = np.array(points, float).reshape(-1, 4).T
    return Curve(*columns) if np.isfinite(columns[1]).any() else None
