"""The rule of `rbtorch compare`, on scores whose true means are known."""

import numpy as np
import pytest

from experiments.studies.compare_simulation import CASES, is_wrong, simulate
from rbtorch.report.race import Rules, Standing, judge


@pytest.mark.parametrize("name", CASES)
def test_verdicts_are_rarely_wrong_and_clear_ones_are_cheap(name):
    result = simulate(CASES[name], trials=100, seed=1)
    assert result["wrong"] <= 0.05
    if "clearly" in name:
        assert result["best"] >= 0.95
        assert result["runs"] <= 0.6


def test_the_simulation_knows_a_wrong_verdict():
    means = np.array([10, 10, 8])
    assert is_wrong(Standing([0], "best"), means)
    assert is_wrong(Standing([0, 2], "tie", margin=1), means)
    assert is_wrong(Standing([2], "undecided"), means)
    assert not is_wrong(Standing([0, 1], "tie", margin=1), means)


def test_the_seeds_that_an_undecided_comparison_asks_for_decide_it():
    noise = np.random.default_rng(0).normal(0, 10, (2, 12))
    scores = noise - noise.mean(axis=1, keepdims=True) + [[104], [100]]
    standing = judge(scores, Rules(1, False, 12))
    assert standing.verdict == "undecided"
    longer, total = np.tile(scores, 100), 12 + standing.more_seeds
    assert judge(longer, Rules(1, False, 2 * total)).verdict == "best"
    assert judge(longer, Rules(1, False, total // 2)).verdict == "undecided"
