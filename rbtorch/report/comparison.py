"""A comparison as its folder tells it: how it stands, and the verdict in words."""

import filecmp
import math
from itertools import permutations
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from rbtorch._settings import unquoted
from rbtorch.report.aggregate import Aggregate
from rbtorch.report.differences import Difference, mean_of
from rbtorch.report.race import RISK, Rules, judge
from rbtorch.report.run_reader import Run
from rbtorch.report.wording import assignments, counted, figure, interval

#: With a metric, a run's score is its mean over this last share of the steps.
_LAST_SHARE = 0.25


class Entrant(NamedTuple):
    values: dict[str, str]
    score: Aggregate | None
    #: By how much the leader is ahead of it.
    behind: Difference | None
    outcome: str


class Comparison:
    """`about` is the entry "comparison" of the sweep's manifest."""

    def __init__(self, folder: Path, about: dict[str, Any]) -> None:
        self.folder, self.rules, self._metric = folder, Rules(**about["rules"]), about["metric"]
        self._values = [setting["values"] for setting in about["settings"]]
        self._runs = [[Run(folder / job) for job in each["jobs"]] for each in about["settings"]]
        self._scores = [self._scores_of(runs) for runs in self._runs]
        pairs = permutations(range(len(self._runs)), 2)
        self.standing = judge(self._scores, self.rules, {p for p in pairs if self._are_twins(*p)})

    @property
    def score_name(self) -> str:
        if self._metric:
            return f"{self._metric} over the last quarter of training"
        names = (run.score_name for runs in self._runs for run in runs if run.score_name)
        return f"final {next(names, 'score')}"

    @property
    def entrants(self) -> list[Entrant]:
        """Those still in first, and then the others by how long they stayed in."""
        standing = self.standing
        word = {"best": "best", "tie": "within the margin"}.get(standing.verdict, "still in")
        outcomes = dict.fromkeys(standing.contenders, word)
        outcomes |= dict.fromkeys(sorted(standing.dropped, key=self._by_stay), "dropped")
        outcomes |= dict.fromkeys(standing.failed, "failed")
        return [
            Entrant(self._values[index], self._mean(index), standing.leads.get(index), outcome)
            for index, outcome in outcomes.items()
        ]

    @property
    def progress(self) -> str:
        """What the latest round showed."""
        standing = self.standing
        out = standing.dropped | standing.failed
        gone = [index for index, seeds in out.items() if seeds == standing.seeds]
        dropped = f" Out: {self._names(gone)}." if gone else ""
        return (
            f"After {standing.seeds} seeds, still in: {self._names(standing.contenders)}.{dropped}"
        )

    @property
    def headline(self) -> str:
        standing = self.standing
        if standing.verdict == "best":
            return f"The best setting is {self._name(standing.contenders[0])}."
        if standing.verdict == "tie":
            return (
                f"{len(standing.contenders)} settings are within the margin, "
                f"{figure(standing.margin)}, of each other."
            )
        if standing.verdict == "running":
            return "The comparison has not ended."
        return f"Undecided after {standing.seeds} seeds."

    @property
    def explanation(self) -> list[str]:
        """The sentences that follow the headline."""
        standing = self.standing
        sentences = [self._failure(index) for index in standing.failed]
        if standing.verdict == "running":
            return [*sentences, "If it was stopped, the same command continues it."]
        if not standing.leads:
            return [*sentences, "That leaves nothing to compare."]
        leader, *others = standing.contenders
        score = f"mean {self.score_name} is {figure(fmean(self._scores[leader]), 4)}"
        if standing.verdict == "best":
            rival = min(standing.dropped, key=self._by_stay)
            lead: Any = standing.leads[rival]
            sentences.append(
                f"Its {score}. On {lead.seeds} paired seeds it beat its last rival, "
                f"{self._name(rival)}, by {figure(lead.mean)} (interval {interval(lead.ends)})."
            )
        elif standing.verdict == "tie":
            sentences.append(
                f"Take any of them: {self._names(standing.contenders)}. The first one's {score}, "
                f"on {standing.seeds} seeds."
            )
        else:
            risk = max(standing.leads[each].reach() - standing.leads[each].mean for each in others)
            sentences.append(
                f"{self._name(leader)} leads, and its {score}. It cannot yet be told from "
                f"{self._names(others)}. Choosing it loses at most {figure(max(risk, 0.0))}, and "
                f"the margin is {figure(standing.margin)}."
            )
            more = standing.more_seeds
            sentences.append(
                f"Deciding would take about {counted(more, 'more seed')} for each: run the same "
                f"command with --max-seeds {standing.seeds + more}, or with a wider --margin."
                if more
                else "No practical number of seeds would decide it: give a wider --margin."
            )
        if standing.verdict != "undecided":
            sentences.append(f"The probability of a wrong verdict is about {RISK:.0%} at most.")
        return sentences

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `rbtorch compare --json` prints it."""
        standing = self.standing
        contenders = [_as_data(self._values[index]) for index in standing.contenders]
        settings = []
        for values, score, behind, outcome in self.entrants:
            mean, low, high, seeds = score or (None, None, None, 0)
            row = {"values": _as_data(values), "outcome": outcome, "seeds": seeds, "mean": mean}
            least, most = (behind and behind.ends) or (None, None)
            row |= {"low": low, "high": high, "behind": behind and behind.mean}
            settings.append(row | {"behind_low": least, "behind_high": most})
        return {
            "decided": standing.verdict in ("best", "tie"),
            "verdict": standing.verdict,
            "best": next(iter(contenders), None),
            "contenders": contenders,
            "message": " ".join([self.headline, *self.explanation]),
            "score": self.score_name,
            "margin": standing.margin,
            "more_seeds": standing.more_seeds,
            "runs": sum(map(len, self._runs)),
            "folder": str(self.folder),
            "settings": settings,
        }

    def _scores_of(self, runs: list[Run]) -> list[float]:
        """Up to the first run that has not ended. NaN for one that failed."""
        scores = []
        for run in runs:
            if run.status not in ("finished", "failed"):
                break
            scores.append(self._score(run) if run.status == "finished" else math.nan)
        return scores

    def _score(self, run: Run) -> float:
        if not self._metric:
            return math.nan if run.score is None else run.score
        curve = run.curve(self._metric)
        if curve is None or not (late := curve.x > (1 - _LAST_SHARE) * run.steps).any():
            logged = sorted({key for row in run.metrics for key in row if "return" in key})
            raise ValueError(
                f"{run.files.path} logged no {self._metric} in the last quarter of its steps: "
                f"give another --metric{f', such as {logged[0]}' if logged else ''}"
            )
        return float(curve.y[late].mean())

    def _are_twins(self, first: int, second: int) -> bool:
        """The same agent and task, and the same weights: as two capacities that never fill."""
        pairs = zip(self._scores[first], self._scores[second], strict=False)
        return all(one == other for one, other in pairs) and all(
            all(one.config.get(key) == other.config.get(key) for key in ("agent", "env"))
            and one.files.weights.exists()
            and other.files.weights.exists()
            and filecmp.cmp(one.files.weights, other.files.weights, shallow=False)
            for one, other in zip(self._runs[first], self._runs[second], strict=False)
            if one.status == other.status == "finished"
        )

    def _mean(self, index: int) -> Aggregate | None:
        return mean_of([score for score in self._scores[index] if not math.isnan(score)])

    def _by_stay(self, index: int) -> tuple[int, float]:
        return -self.standing.dropped[index], -sum(self._scores[index])

    def _failure(self, index: int) -> str:
        pairs = zip(self._runs[index], self._scores[index], strict=False)
        run = next(run for run, score in pairs if math.isnan(score))
        error = run.summary.get("error") or "it has no score"
        return f"{self._name(index)} is left out, as run {run.files.path.name} failed ({error})."

    def _name(self, index: int) -> str:
        return assignments(self._values[index])

    def _names(self, indices: list[int]) -> str:
        return "; ".join(map(self._name, indices)) or "none"


def _as_data(values: dict[str, str]) -> dict[str, Any]:
    """Numbers as numbers. Strict JSON has no infinity, so 1e999 stays text."""
    data = unquoted(values)
    return {k: values[k] if v in (math.inf, -math.inf) else v for k, v in data.items()}
