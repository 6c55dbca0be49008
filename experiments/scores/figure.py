"""Each preset's curves in training and final scores, with the published score as a star."""

from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from experiments.scores.runs import PARTS, PRESETS, Results

_STYLE = ["tableau-colorblind10", {"font.size": 9}]
_COLUMNS = 4


def save(results: Results, path: Path) -> None:
    shown = [name for name in results if PRESETS[name].published is not None]
    rows = max(-(-len(shown) // _COLUMNS), 1)
    with matplotlib.style.context(_STYLE):
        figure = Figure(figsize=(11, 2.7 * rows + 0.4), layout="constrained")
        for place, name in enumerate(shown, start=1):
            axes, lines = figure.add_subplot(rows, _COLUMNS, place), results[name]
            thousands = int(lines[0]["steps"]) / 1000
            x = (np.arange(PARTS) + 0.5) / PARTS * thousands
            curves = np.array([line["curve"].split() for line in lines], float)
            axes.plot(x, curves.T, color="C0", alpha=0.3, linewidth=0.8)
            axes.plot(x, curves.mean(0), color="C0", label="In training: mean, and each seed")
            scores = [float(line["score"]) for line in lines]
            axes.plot([thousands] * len(lines), scores, "o", c="C0", ms=4, label="Final policy")
            preset = PRESETS[name]
            star = {"color": "C1", "ms": 12, "label": "Published", "zorder": 1}
            axes.plot(preset.published_steps / 1000, preset.published, "*", **star)
            axes.set(title=name, xlabel="Thousands of steps", ylabel="Return")
        if shown:
            figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.savefig(path, dpi=100)
