import itertools

import numpy as np
import pytest
from scipy import stats

from rbtorch.report.aggregate import Curve, aggregate
from rbtorch.report.differences import difference, mean_curve, mean_of


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([7], 7),
        ([1, 4], 2.5),
        ([1, 2, 9], 4),
        ([100, 1, 4, 2], 3),
        ([1, 2, 3, 7, 1000], 4),
        ([-500, 0, 1, 2, 3, 10, 20, 900], 4),
    ],
)
def test_a_quarter_of_the_seeds_is_cut_from_each_end(values, expected):
    assert aggregate(values).value == pytest.approx(expected)


def test_missing_values_are_left_out_and_not_counted():
    assert aggregate([None, 1, float("nan"), 3, float("inf")]) == (2, None, None, 2)
    assert aggregate([None]) is None
    assert aggregate([]) is None


def test_the_interval_is_that_of_every_possible_resample():
    values = [1, 2, 4, 8, 16]
    means = stats.trim_mean(list(itertools.product(values, repeat=5)), 0.25, axis=1)
    result = aggregate(values)
    assert np.quantile(means, 0.018) <= result.low <= np.quantile(means, 0.032)
    assert np.quantile(means, 0.968) <= result.high <= np.quantile(means, 0.982)


def test_the_interval_matches_scipys_bootstrap():
    values = np.random.default_rng(0).normal(size=30)
    expected = stats.bootstrap(
        (values,),
        lambda sample, axis: stats.trim_mean(sample, 0.25, axis=axis),
        method="percentile",
        random_state=np.random.default_rng(1),
    ).confidence_interval
    assert aggregate(values)[1:3] == pytest.approx(tuple(expected), abs=0.03)


def test_the_interval_is_the_same_every_time_and_in_any_order():
    values = np.random.default_rng(0).normal(size=12)
    assert aggregate(values) == aggregate(values[::-1])


def test_curves_are_joined_only_at_the_steps_that_every_seed_measured():
    curves = [
        Curve(np.array([0, 10, 20, 30]), np.array([0, 1, 2, 3])),
        Curve(np.array([10, 30]), np.array([4, 8])),
        Curve(np.array([10, 25, 30]), np.array([1, 9, 7])),
    ]
    result = mean_curve(curves)
    assert (result.x.tolist(), result.y.tolist()) == ([10, 30], [2, 6])
    expected = stats.ttest_1samp([3, 8, 7], 0).confidence_interval()
    assert (result.low[1], result.high[1]) == pytest.approx(tuple(expected))
    assert mean_curve(curves[:2]).low is None


def test_curves_with_no_step_in_common_give_none():
    assert mean_curve([Curve(np.array([step]), np.array([0.0])) for step in (1, 2)]) is None


def test_smooth_scores_get_students_intervals():
    first, second = np.random.default_rng(0).normal(size=(2, 20))
    paired = stats.ttest_rel(first, second).confidence_interval()
    assert difference(first, second).ends == pytest.approx(tuple(paired))
    alone = stats.ttest_1samp(first, 0).confidence_interval()
    assert mean_of(first).ends == pytest.approx(tuple(alone))


def test_a_few_seeds_at_the_cap_give_no_certainty():
    assert mean_of([500] * 3).ends is aggregate([500] * 3).ends is None
    low, high = mean_of([500, 500, 499]).ends
    assert low < 416 and high == 500
    assert not difference(np.full(3, 500.0), np.array([440.0, 441, 442])).is_clear
