"""Redraw the README's plot from the folder of a finished run.

rbtorch train hydra.run.dir=outputs/default
python -m experiments.readme_figure outputs/default
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from rbtorch.report.headline import headline
from rbtorch.report.plots import draw, plot_style
from rbtorch.report.replay_plots import autocorrelation
from rbtorch.report.run_reader import Run
from rbtorch.report.training_plots import learning_curve

DEFAULT_OUTPUT = Path(__file__).parents[1] / "docs" / "figures" / "default-run.png"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Run, help="the run's folder")
    parser.add_argument("--output", type=Path, default=DEFAULT_OUTPUT)
    args = parser.parse_args(argv)
    run, probe = args.run, args.run.main_probe
    plots = [
        learning_curve(run),
        probe and autocorrelation(probe, run.diagnostics["probes"][probe]),
    ]
    if not all(plots):
        parser.error(f"{run.files.path} is not a run that ended with the monitor on")

    with plot_style():
        figure = Figure((9, 3.4), layout="constrained")
        figure.suptitle(headline(run).sentence, size=13, weight="bold", wrap=True)
        figure.get_layout_engine().set(wspace=0.06, h_pad=0.08)
        titles = [f"Learning on {run.task}", plots[1].title]
        for plot, title, axes in zip(plots, titles, figure.subplots(1, 2), strict=True):
            draw(plot, axes)
            axes.set_title(title, loc="left", size=10.5)
            if plot.legend:
                axes.legend(frameon=False)
        args.output.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output, dpi=160, metadata={"Software": None})
    print(args.output)


if __name__ == "__main__":
    main()
