import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbtorch.theory import AgeDistribution, Draws


def test_shares_weigh_each_group_by_its_count():
    ages = AgeDistribution(Draws(0, 1, 1), Draws(2, 4, 3, probabilities=[1 / 3, 2 / 3]))
    assert (ages.size, ages.batch_size) == (4, 4)
    assert_allclose(ages.shares(), [0.25, 0, 0.25, 0.5])
    assert ages.mean_age == pytest.approx(2)


def test_probabilities_are_copied():
    probabilities = np.array([0.25, 0.75])
    draws = Draws(0, 2, 1, probabilities=probabilities)
    probabilities[:] = 0
    assert draws.shares().tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, 3, 1), "start"),
        ((3, 3, 1), "stop"),
        ((0, 3, 0), "count"),
        ((0, 3, 4, False), "4 of 3 ages without replacement"),
        ((0, 2, 1, False, [0.5, 0.5]), "need replacement"),
        ((0, 3, 1, True, [0.5, 0.5]), "each of the 3 ages"),
        ((0, 2, 1, True, [0.5, 0.4]), "must sum to 1, but sums to 0.9"),
        ((0, 2, 1, True, [1.5, -0.5]), "negative"),
        ((0, 2, 1, True, [np.nan, 1]), "finite"),
    ],
)
def test_impossible_draws_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Draws(*arguments)


def test_a_distribution_needs_groups_of_draws():
    with pytest.raises(ValueError, match="at least one"):
        AgeDistribution()
    with pytest.raises(TypeError, match="not list"):
        AgeDistribution([Draws(0, 1, 1)])
