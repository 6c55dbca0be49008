"""Plots of a run over its steps, from the rows that it logged."""

import numpy as np

from rbtorch._metrics import METRICS
from rbtorch.report.aggregate import Curve
from rbtorch.report.plots import Plot, Series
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
    label, note, levels = "", METRICS[metric].meaning, {}
    if metric in ("eval/average_reward", "train/reward") and run.optimum is not None:
        levels = optimum_level(run.optimum)
        label = "policy" if metric == "eval/average_reward" else "reward earned"
    if metric == "eval/return":
        spread = run.curve("eval/return_std")
        if spread and np.array_equal(spread.x, curve.x):
            curve = Curve(curve.x, curve.y, curve.y - spread.y, curve.y + spread.y)
        note += " The band is one standard deviation over the episodes."
    return Plot(title, STEPS, LEARNING_METRICS[metric], [Series(label, curve)], note, levels=levels)


def optimum_level(optimum: float | None) -> dict[str, float]:
    return {} if optimum is None else {f"exact optimum, {figure(optimum, 5)}": optimum}
