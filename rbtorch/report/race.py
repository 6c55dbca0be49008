"""The rule of `rbtorch compare`: from the scores so far, which settings go on, and the verdict.

It depends on the scores alone, so a comparison that is stopped and continued ends the same way.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

import numpy as np

from rbtorch.report.differences import UNSEEN, Difference, difference

#: The probability of a wrong verdict. It is shared between the rounds and the settings.
RISK = 0.05
FIRST_ROUND = 6
#: Seeds that fail to learn may be too rare to have come up. A lead or a tie that they could undo
#: waits for this many seeds, or for the share of the budget, whichever comes first.
_WAIT_FOR_LEAD, _WAIT_FOR_TIE = (24, 1 / 3), (48, 1.0)
_MOST_SEEDS_FORESEEN = 100_000


@dataclass(frozen=True)
class Rules:
    #: A difference too small to matter: in the score's units, or as a share of the best mean.
    margin: float = 0.05
    margin_is_share: bool = True
    max_seeds: int = 48

    @property
    def rounds(self) -> list[int]:
        """How many seeds each round brings a setting to."""
        doubled = (FIRST_ROUND << times for times in range(self.max_seeds.bit_length()))
        return [*(seeds for seeds in doubled if seeds < self.max_seeds), self.max_seeds]


@dataclass
class Standing:
    """Settings are known by their index."""

    #: Those that are still in, the highest mean first.
    contenders: list[int]
    verdict: Literal["running", "best", "tie", "undecided"] = "running"
    #: The seeds that each contender has been judged on, and those that it needs next.
    seeds: int = 0
    next_seeds: int = 0
    margin: float = 0.0
    #: After how many seeds each of the others left, for its scores or for a run that failed.
    dropped: dict[int, int] = field(default_factory=dict)
    failed: dict[int, int] = field(default_factory=dict)
    #: The leader's lead over each other setting that has not failed.
    leads: dict[int, Difference] = field(default_factory=dict)
    #: If undecided: about how many more seeds each contender needs, if any number is likely to do.
    more_seeds: int | None = None


def judge(
    scores: Sequence[Sequence[float]], rules: Rules, twins: Collection[tuple[int, int]] = ()
) -> Standing:
    """Go through the rounds for which there are scores.

    Args:
        scores: For each setting, its scores in the order of the seeds. NaN is a run that failed.
        rules: The margin and the budget.
        twins: Pairs of settings, in both orders, whose runs are known to be the same.
    """
    table = [np.array(each, float) for each in scores]
    standing = Standing(list(range(len(table))))
    tails: dict[int, float] = {}

    def lead(first: int, second: int, seeds: int) -> Difference:
        found = difference(table[first][:seeds], table[second][:seeds], tails[seeds])
        return found._replace(jump=0.0) if (first, second) in twins else found

    for seeds in rules.rounds:
        if any(len(table[each]) < seeds for each in standing.contenders):
            standing.next_seeds = seeds
            break
        failed = [each for each in standing.contenders if np.isnan(table[each][:seeds]).any()]
        standing.failed |= dict.fromkeys(failed, seeds)
        means = {i: table[i][:seeds].mean() for i in standing.contenders if i not in failed}
        standing.contenders, standing.seeds = sorted(means, key=lambda i: -means[i]), seeds
        tails[seeds] = RISK / len(rules.rounds) / max(len(means), 2)
        if len(means) < 2:
            standing.verdict = "undecided"
            break
        leads = {pair: lead(*pair, seeds) for pair in combinations(standing.contenders, 2)}
        _end_round(standing, leads, abs(means[standing.contenders[0]]), rules)
        if standing.verdict != "running":
            break
    if standing.seeds and standing.contenders:
        leader, *others = standing.contenders
        judged_on = dict.fromkeys(others, standing.seeds) | standing.dropped
        standing.leads = {each: lead(leader, each, seeds) for each, seeds in judged_on.items()}
    return standing


def _end_round(
    standing: Standing, leads: dict[tuple[int, int], Difference], best: float, rules: Rules
) -> None:
    """`leads` has each pair of contenders once, the one with the higher mean first."""
    seeds, is_last = standing.seeds, standing.seeds == rules.max_seeds
    margin = standing.margin = float(rules.margin * (best if rules.margin_is_share else 1))

    def counts(size: float, wait: tuple[int, float]) -> bool:
        has_waited = seeds >= min(wait[0], wait[1] * rules.max_seeds)
        return has_waited or size >= UNSEEN * best / seeds > 0

    behind = {
        second
        for (_, second), lead in leads.items()
        if lead.mean > lead.reach() and counts(lead.mean, _WAIT_FOR_LEAD)
    }
    standing.dropped |= {each: seeds for each in standing.contenders if each in behind}
    standing.contenders = [each for each in standing.contenders if each not in behind]
    left = [leads[pair] for pair in combinations(standing.contenders, 2)]
    widest = max((lead.mean + lead.reach() for lead in left), default=0.0)
    are_twins = best and not widest
    if not left:
        standing.verdict = "best"
    elif are_twins or (widest <= margin and counts(margin, _WAIT_FOR_TIE)):
        standing.verdict = "tie"
    elif is_last:
        standing.verdict = "undecided"
        standing.more_seeds = _more_seeds(left[: len(standing.contenders) - 1], margin, seeds)


def _more_seeds(leads: list[Difference], margin: float, seeds: int) -> int | None:
    """Until each rival would be behind the leader or level with it, if the means stay put."""
    total = seeds
    while (total := math.ceil(total * 1.2)) < _MOST_SEEDS_FORESEEN:
        if all(lead.reach(total) < max(lead.mean, margin - lead.mean) for lead in leads):
            return int(float(f"{total - seeds:.2g}"))
    return None
