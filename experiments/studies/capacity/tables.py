"""results.csv as Markdown tables."""

from collections import defaultdict

import numpy as np
from scipy.stats import mannwhitneyu

from experiments.markdown import markdown
from experiments.studies.capacity.runs import FIGURES, FIXED, Line

#: A fixed capacity that gains less than this share of the best one's gain is too small or large.
GOOD_SHARE = 0.9
WRONG = ("small", "large")
RULES = [
    ("gradient/data_noise", "over", 0.25),
    ("fresh_td_ratio", "over", 1.1),
    ("fresh_td_ratio", "under", 1 / 1.1),
]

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


def _by_verdict(lines: list[Line], column: str) -> dict[str, list[float]]:
    """A column's values in the runs whose fixed capacity was too small, good, or too large."""
    verdicts = {}
    for task, scores in _scores(lines).items():
        shares = _shares(scores)
        best = max(FIXED, key=shares.__getitem__)
        for name in FIXED:
            wrong = "small" if FIXED.index(name) < FIXED.index(best) else "large"
            verdicts[task, name] = "good" if shares[name] >= GOOD_SHARE else wrong
    values: dict[str, list[float]] = {"small": [], "good": [], "large": []}
    for line in lines:
        if line.get(column) and (verdict := verdicts.get((line["task"], line["setting"]))):
            values[verdict].append(float(line[column]))
    return values


def signs(lines: list[Line]) -> str:
    """The chance that a run with a wrong capacity has a higher figure than one with a good one."""
    rows = []
    for figure in FIGURES:
        both = [_by_verdict(lines, column) for column in (figure, f"last {figure}")]
        if both[0]["good"]:
            cells = [_higher(each[wrong], each["good"]) for wrong in WRONG for each in both]
            rows.append([figure, *cells])
    header = [f"Too {wrong}, {when}" for wrong in WRONG for when in ("median", "last")]
    return markdown(["Figure", *header], rows)


def rules(lines: list[Line]) -> str:
    """How many runs of each kind end on either side of the thresholds in a run's reading."""
    rows = []
    for figure, side, threshold in RULES:
        cells = []
        for values in _by_verdict(lines, f"last {figure}").values():
            hits = sum(x > threshold if side == "over" else x < threshold for x in values)
            cells.append(f"{hits} of {len(values)}")
        rows.append([f"{figure} {side} {threshold:.2g}", *cells])
    return markdown(["At the end of a run", "Too small", "Good", "Too large"], rows)


def _higher(some: list[float], others: list[float]) -> str:
    if not some:
        return "no case"
    return f"{mannwhitneyu(some, others).statistic / len(some) / len(others):.2f}"
