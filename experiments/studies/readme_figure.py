"""Redraw the README's plot from the folder of a finished run.

    rbtorch train agent=sac env=gym env.id=HalfCheetah-v5 steps=30000 warmup=5000 \\
        buffer.capacity=1000000 hydra.run.dir=outputs/halfcheetah
    python -m experiments.studies.readme_figure outputs/halfcheetah
"""

import argparse
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rbtorch.report.metric_plots import metric_plot, worth_over_time
from rbtorch.report.plots import REFERENCE, Plot, Style
from rbtorch.report.reading import reading
from rbtorch.report.run_reader import Run
from rbtorch.report.training_plots import learning_curve

DEFAULT_OUTPUT = Path(__file__).parents[3] / "docs" / "figures" / "halfcheetah-run.png"
STYLE = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#999999",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
}


def draw(plot: Plot, axes: Axes) -> None:
    for label, curve, style, _ in plot.series:
        axes.plot(curve.x, curve.y, label=label, marker=".", **pen(style))
        if curve.low is not None:
            axes.fill_between(curve.x, curve.low, curve.high, color=style.colour, alpha=0.16, lw=0)
    for label, level in plot.levels.items():
        axes.axhline(level, label=label, **pen(REFERENCE))
    axes.update_datalim([(0, value) for value in plot.y_includes], updatex=False)
    axes.autoscale()
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label)


def pen(style: Style) -> dict:
    dashes = (0, style.dashes) if style.dashes else "solid"
    return {"color": style.colour, "linewidth": style.width, "linestyle": dashes}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Run, help="the run's folder")
    parser.add_argument("--output", type=Path, default=DEFAULT_OUTPUT)
    args = parser.parse_args(argv)
    run = args.run
    plots = [learning_curve(run), worth_over_time(run), metric_plot(run, "replay/fresh_td_ratio")]
    if not all(plots):
        parser.error(f"{run.files.path} is not a run that ended with the monitor on")

    with matplotlib.style.context(["default", STYLE]):
        figure = Figure((11, 3.4), layout="constrained")
        figure.suptitle(reading(run).headline, size=13, weight="bold", wrap=True)
        figure.get_layout_engine().set(wspace=0.06, h_pad=0.08)
        titles = [f"Return on {run.task}", plots[1].title, plots[2].title]
        for plot, title, axes in zip(plots, titles, figure.subplots(1, 3), strict=True):
            draw(plot, axes)
            axes.set_title(title, loc="left", size=10.5)
            if plot.legend:
                axes.legend(frameon=False)
        args.output.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output, dpi=160, metadata={"Software": None})
    print(args.output)


if __name__ == "__main__":
    main()
