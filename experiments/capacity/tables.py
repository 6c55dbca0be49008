"""results.csv as Markdown tables."""

from collections import defaultdict

import numpy as np
from scipy.stats import mannwhitneyu

from experiments.capacity.runs import FIGURES, FIXED, Line
from experiments.markdown import markdown

#: A fixed capacity that gains less than this share of the best one's gain is too small or large.
GOOD_SHARE = 0.9

Scores = dict[str, dict[str, list[float]]]


def _scores(lines: list[Line]) -> Scores:
    scores: Scores = defaultdict(lambda: defaultdict(list))
    for line in lines:
        scores[line["task"]][line["setting"]].append(float(line["score"]))
    return scores


def _shares(of_task: dict[str, list[float]]) -> dict[str, float]:
    """Each setting's gain over a random policy, as a share of the best fixed capacity's."""
    gains = {name: np.mean(each) - of_task["random"][0] for name, each in of_task.items()}
    best = max(gains[name] for name in FIXED)
    return {name: gain / best for name, gain in gains.items() if name != "random"}


def returns(lines: list[Line]) -> str:
    """The mean return ± its standard error, and the share of the best fixed capacity's gain."""
    scores = _scores(lines)
    shares = {task: _shares(each) for task, each in scores.items()}
    rows = []
    for name in dict.fromkeys(line["setting"] for line in lines if line["setting"] != "random"):
        cells = []
        for task in scores:
            seeds = scores[task].get(name)
            error = seeds and np.std(seeds, ddof=1) / len(seeds) ** 0.5
            cells.append(
                f"{np.mean(seeds):.4g} ± {error:.2g} ({shares[task][name]:.0%})" if seeds else ""
            )
        worst = min(each[name] for each in shares.values() if name in each)
        rows.append([name, *cells, f"{worst:.0%}"])
    return markdown(["Setting", *scores, "Worst"], rows)


def signs(lines: list[Line]) -> str:
    """The chance that a run with a wrong capacity has a higher figure than one with a good one."""
    verdicts = {}
    for task, scores in _scores(lines).items():
        shares = _shares(scores)
        best = max(FIXED, key=shares.__getitem__)
        for name in FIXED:
            wrong = "small" if FIXED.index(name) < FIXED.index(best) else "large"
            verdicts[task, name] = "good" if shares[name] >= GOOD_SHARE else wrong
    rows = []
    for figure in FIGURES:
        values = defaultdict(list)
        for line in lines:
            if line.get(figure) and (verdict := verdicts.get((line["task"], line["setting"]))):
                values[verdict].append(float(line[figure]))
        if values["good"]:
            rows.append(
                [figure, *(_higher(values[each], values["good"]) for each in ("small", "large"))]
            )
    return markdown(["Figure", "Too small", "Too large"], rows)


def _higher(some: list[float], others: list[float]) -> str:
    if not some:
        return "no case"
    return f"{mannwhitneyu(some, others).statistic / len(some) / len(others):.2f}"
