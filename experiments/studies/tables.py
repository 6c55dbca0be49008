"""A study as Markdown tables. Each figure is an interquartile mean over seeds."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.stats import spearmanr

from experiments.studies.measures import PREDICTORS, Measure, Study
from rbtorch.report.aggregate import Aggregate, aggregate
from rbtorch.report.sweep_reader import Setting, Sweep


def settings(study: Study, sweep: Sweep) -> str:
    rows = [
        [
            *setting.values.values(),
            *(_with_interval(setting.aggregate(score), ".1f") for score in study.scores.values()),
            *(_value(setting.aggregate(predictor)) for predictor in PREDICTORS.values()),
        ]
        for setting in sweep.settings
    ]
    return markdown([*sweep.keys, *study.scores, *PREDICTORS], rows)


def contrasts(study: Study, sweep: Sweep) -> str:
    """What each value of a key gains over its first, seed by seed, averaged over the other key."""
    rows = []
    for key in sweep.keys:
        groups = defaultdict(list)
        for setting in sweep.settings:
            groups[setting.values[key]].append(setting)
        (first, baseline), *others = groups.items()
        for value, group in others:
            gains = (
                _by_seed(group, score).mean(axis=0) - _by_seed(baseline, score).mean(axis=0)
                for score in study.scores.values()
            )
            cells = (_with_interval(aggregate(each), "+.1f") for each in gains)
            rows.append([f"{key} {value} against {first}", *cells])
    return markdown(["Change", *study.scores], rows)


def rank_correlations(study: Study, sweep: Sweep) -> str:
    """Spearman's ρ between the settings' predictors and one seed's scores, for each seed."""
    rows = []
    for name, predictor in PREDICTORS.items():
        known = [setting for setting in sweep.settings if setting.aggregate(predictor)]
        values = [setting.aggregate(predictor).value for setting in known]
        cells = []
        for score in study.scores.values():
            rhos = [spearmanr(values, seed).statistic for seed in _by_seed(known, score).T]
            cells.append(_with_interval(aggregate(rhos), "+.2f"))
        rows.append([name, str(len(known)), *cells])
    return markdown(["Rank correlation with", "Settings", *study.scores], rows)


def _by_seed(group: list[Setting], measure: Measure) -> np.ndarray:
    """[settings, seeds]: a finished sweep lists the same seeds in the same order for each."""
    return np.array([[measure(run) for run in setting.runs] for setting in group], float)


def _value(figure: Aggregate | None) -> str:
    if figure is None:
        return "none"
    return f"{figure.value:.1f}" if figure.value < 100 else f"{figure.value:,.0f}"


def _with_interval(figure: Aggregate | None, style: str) -> str:
    if figure is None:
        return "none"
    interval = "" if figure.low is None else f" ({figure.low:{style}} to {figure.high:{style}})"
    return f"{figure.value:{style}}{interval}"


def markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in [header, *rows]]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)
