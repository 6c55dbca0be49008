"""The study as Markdown tables. Each figure is an interquartile mean over seeds."""

from collections import defaultdict

import numpy as np
from scipy.stats import spearmanr

from experiments.markdown import markdown
from experiments.studies.linear.measures import PREDICTORS, SCORE, score
from rbtorch.report.aggregate import Aggregate, aggregate
from rbtorch.report.sweep_reader import Setting, Sweep


def settings(sweep: Sweep) -> str:
    rows = [
        [
            *setting.values.values(),
            _with_interval(setting.aggregate(score), ".1f"),
            *(_value(setting.aggregate(predictor)) for predictor in PREDICTORS.values()),
        ]
        for setting in sweep.settings
    ]
    return markdown([*sweep.keys, SCORE, *PREDICTORS], rows)


def contrasts(sweep: Sweep) -> str:
    """What each value of a key gains over its first, seed by seed, averaged over the other key."""
    rows = []
    for key in sweep.keys:
        groups = defaultdict(list)
        for setting in sweep.settings:
            groups[setting.values[key]].append(setting)
        (first, baseline), *others = groups.items()
        for value, group in others:
            gain = aggregate(_scores(group).mean(axis=0) - _scores(baseline).mean(axis=0))
            rows.append([f"{key} {value} against {first}", _with_interval(gain, "+.1f")])
    return markdown(["Change", SCORE], rows)


def rank_correlations(sweep: Sweep) -> str:
    """Spearman's ρ between the settings' predictors and one seed's scores, for each seed."""
    rows = []
    for name, predictor in PREDICTORS.items():
        known = [setting for setting in sweep.settings if setting.aggregate(predictor)]
        values = [setting.aggregate(predictor).value for setting in known]
        rhos = [spearmanr(values, seed).statistic for seed in _scores(known).T]
        rows.append([name, str(len(known)), _with_interval(aggregate(rhos), "+.2f")])
    return markdown(["Rank correlation with", "Settings", SCORE], rows)


def _scores(group: list[Setting]) -> np.ndarray:
    """[settings, seeds]: a finished sweep lists the same seeds in the same order for each."""
    return np.array([[score(run) for run in setting.runs] for setting in group], float)


def _value(figure: Aggregate | None) -> str:
    if figure is None:
        return "none"
    return f"{figure.value:.1f}" if figure.value < 100 else f"{figure.value:,.0f}"


def _with_interval(figure: Aggregate | None, style: str) -> str:
    if figure is None:
        return "none"
    interval = "" if figure.low is None else f" ({figure.low:{style}} to {figure.high:{style}})"
    return f"{figure.value:{style}}{interval}"
