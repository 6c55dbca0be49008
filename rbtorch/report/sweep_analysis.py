"""From a sweep's scores: paired differences, the effect of each key, and results over tasks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rbtorch.report.aggregate import Aggregate, aggregate_strata
from rbtorch.report.differences import Difference, difference
from rbtorch.report.race import RISK
from rbtorch.report.sweep_reader import grouped
from rbtorch.report.sweep_table import Row
from rbtorch.report.wording import assignments, counted, figure


class Effect(NamedTuple):
    task: str | None
    key: str
    value: str
    baseline: str
    difference: Difference


class OverTasks(NamedTuple):
    values: dict[str, str]
    interquartile_mean: Aggregate
    mean: float


def comparable(rows: list[Row]) -> list[list[Row]]:
    """The rows that have a score, in groups within which it means the same."""
    return grouped((row for row in rows if row.scores), lambda row: row.scale)


def leader(rows: list[Row]) -> Row:
    return max(rows, key=lambda row: np.mean(row.scores))


def leads(rows: list[Row]) -> dict[int, Difference]:
    """The leader's lead over each row that shares seeds with it, by the row's number.

    The leader was picked for its scores, so the intervals widen with the number of rows.
    """
    best = leader(rows)
    found = {
        row.number: _paired([(best, row)], RISK / len(rows)) for row in rows if row is not best
    }
    return {number: lead for number, lead in found.items() if lead}


def conclusion(rows: list[Row]) -> str:
    """Which setting scored highest, and whether the seeds can tell it from the others."""
    best, others = leader(rows), len(rows) - 1
    top = float(np.mean(best.scores))
    name, value = f"mean final {best.score_name}", figure(top, 4)
    where = f", with {assignments(best.setting.values)}" if best.setting.values else ""
    if not others:
        return f"On {best.task}, the {name} is {value}{where}."
    if (tied := sum(np.mean(row.scores) == top for row in rows)) > 1:
        return f"On {best.task}, {tied} settings share the highest {name}, {value}."
    opening = f"On {best.task}, the highest {name} is {value}{where}."
    known = [lead for lead in leads(rows).values() if lead.ends]
    if not known:
        return f"{opening} There are too few paired seeds to tell whether that is chance."
    if unclear := others - sum(lead.is_clear and lead.mean > 0 for lead in known):
        return f"{opening} Its lead over {counted(unclear, 'other setting')} could be chance."
    return f"{opening} Its lead over every other setting is more than chance."


def effects(keys: list[str], rows: list[Row]) -> list[Effect]:
    """Each value of a key against its first, seed by seed, averaged over the other keys."""
    found = []
    for group in comparable(rows):
        for key in keys:
            first, *others = grouped(group, partial(_value, key))
            baselines = {row.without(key): row for row in first}
            for alike in others:
                pairs = [
                    (r, baselines[r.without(key)]) for r in alike if r.without(key) in baselines
                ]
                if change := _paired(pairs, RISK / 2):
                    value, baseline = (each[0].setting.values[key] for each in (alike, first))
                    found.append(Effect(group[0].task, key, value, baseline, change))
    return found


def over_tasks(keys: list[str], rows: list[Row]) -> list[OverTasks]:
    """For each setting that was run on every task. A task's worst run is 0, and its best 1."""
    tasks = comparable(rows)
    within = [k for k in keys if any(len({r.setting.values[k] for r in t}) > 1 for t in tasks)]
    methods: dict[tuple[str, ...], list[np.ndarray]] = {}
    for task in tasks:
        scores = np.concatenate([row.scores for row in task])
        low, span = scores.min(), np.ptp(scores)
        for row in task:
            scaled = (np.array(row.scores) - low) / span if span else np.ones(len(row.scores))
            methods.setdefault(tuple(row.setting.values[key] for key in within), []).append(scaled)
    return [
        OverTasks(
            dict(zip(within, values, strict=True)),
            # Every task weighs the same, so each gives as many seeds as the one with the fewest.
            aggregate_strata([each[: min(map(len, strata))] for each in strata]),
            float(np.mean([each.mean() for each in strata])),
        )
        for values, strata in methods.items()
        if within and len(strata) == len(tasks) > 1
    ]


def _value(key: str, row: Row) -> str:
    return row.setting.values[key]


def _paired(pairs: list[tuple[Row, Row]], tail: float) -> Difference | None:
    """The first of each pair less the second, on the seeds that all of them have."""
    scores = [[row.score_by_seed for row in pair] for pair in pairs]
    seeds = set.intersection(*(set(each) for pair in scores for each in pair)) if pairs else set()
    if not seeds:
        return None
    table = np.array([[[each[seed] for seed in seeds] for each in pair] for pair in scores])
    first, second = table.mean(axis=0)
    return difference(first, second, tail)
