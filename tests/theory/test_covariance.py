import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbtorch import theory
from rbtorch.theory import AgeDistribution, Draws
from rbtorch.theory.covariance import variance_weights

C_Z = 0.8 ** np.arange(12) * np.cos(0.7 * np.arange(12))
UNEVEN = np.array([0.1, 0.0, 0.6, 0.3])
STRUCTURES = {
    "one row": [Draws(0, 1, 1, replacement=False)],
    "every row": [Draws(0, 4, 4, replacement=False)],
    "uniform": [Draws(0, 7, 3, replacement=False)],
    "more draws than rows": [Draws(0, 2, 5)],
    "combined": [Draws(0, 1, 1), Draws(1, 7, 2, replacement=False)],
    "uneven bands": [Draws(0, 2, 1), Draws(2, 5, 1), Draws(5, 7, 1)],
    "overlapping groups with a gap": [
        Draws(1, 5, 2, probabilities=UNEVEN),
        Draws(3, 7, 2, replacement=False),
        Draws(9, 13, 1),
    ],
}
each_structure = pytest.mark.parametrize("groups", STRUCTURES.values(), ids=STRUCTURES)


def every_batch(groups):
    """The ages [n, K] of each batch that the groups can give, and its probability [n]."""
    options = []
    for group in groups:
        ages = range(group.start, group.stop)
        if group.replacement:
            draws = list(itertools.product(ages, repeat=group.count))
            chances = group.shares()[np.array(draws) - group.start].prod(axis=1)
        else:
            draws = list(itertools.combinations(ages, group.count))
            chances = np.full(len(draws), 1 / len(draws))
        options.append(list(zip(draws, chances, strict=True)))
    batches = list(itertools.product(*options))
    ages = np.array([[age for draw, _ in batch for age in draw] for batch in batches])
    return ages, np.array([np.prod([chance for _, chance in batch]) for batch in batches])


def row_covariance(first, second, num_envs):
    """The covariance of two rows, by their ids."""
    steps = np.abs(first // num_envs - second // num_envs)
    return np.append(C_Z, 0)[np.minimum(steps, len(C_Z))] * (first % num_envs == second % num_envs)


def brute_force(groups, steps, num_envs):
    """The covariance of batches `steps` apart, or with None the variance of one."""
    ages, chances = every_batch(groups)
    ids = 100 * num_envs - 1 - ages
    if steps is None:
        return chances @ row_covariance(ids[:, :, None], ids[:, None], num_envs).mean(axis=(1, 2))
    rows, position = np.unique(ids, return_inverse=True)
    weights = np.bincount(position.ravel(), np.repeat(chances, ages.shape[1])) / ages.shape[1]
    return weights @ row_covariance(rows[:, None], rows + steps * num_envs, num_envs) @ weights


@each_structure
@pytest.mark.parametrize("num_envs", [1, 2, 3])
def test_matches_a_sum_over_every_batch(groups, num_envs):
    sampling = {"ages": AgeDistribution(*groups), "num_envs": num_envs}
    two_batches = [brute_force(groups, steps, num_envs) for steps in range(30)]
    itself = brute_force(groups, None, num_envs)

    distinct = theory.batch_autocovariance(C_Z, lags=range(30), distinct=True, **sampling)
    assert_allclose(distinct, two_batches, atol=1e-12)
    # One lag at a time is summed directly, and many at once by FFT.
    singly = [theory.batch_autocovariance(C_Z, lags=lag, **sampling) for lag in range(30)]
    assert_allclose(singly, [itself, *two_batches[1:]], atol=1e-12)
    assert theory.effective_batch_size(C_Z, **sampling) == pytest.approx(1 / itself)
    weights = variance_weights(sampling["ages"], num_envs, len(C_Z), distinct=True)
    assert weights @ C_Z == pytest.approx(two_batches[0])


@pytest.mark.parametrize(("update_every", "updates"), [(3, 1), (1, 4), (2, 3)])
def test_bursts_go_by_each_batchs_own_step(update_every, updates):
    groups = STRUCTURES["combined"]
    step = np.arange(40) // updates * update_every
    expected = [brute_force(groups, None, 2)] + [
        np.mean([brute_force(groups, step[i + lag] - step[i], 2) for i in range(updates)])
        for lag in range(1, 10)
    ]
    cadence = {"update_every": update_every, "updates": updates, "num_envs": 2}
    c_y = theory.batch_autocovariance(C_Z, ages=AgeDistribution(*groups), lags=range(10), **cadence)
    assert_allclose(c_y, expected, atol=1e-12)


@pytest.mark.parametrize("lags", [[5, -5, 0, 10**9], range(-200, 200)])
def test_components_are_separate_and_lags_are_symmetric(lags):
    columns = np.column_stack([C_Z, np.zeros(12), 3 * 0.5 ** np.arange(12)])
    together = theory.batch_autocovariance(columns, capacity=9, batch_size=4, lags=lags)
    for column, result in zip(columns.T, together.T, strict=True):
        alone = theory.batch_autocovariance(column, capacity=9, batch_size=4, lags=np.abs(lags))
        assert_allclose(result, alone, atol=1e-14)


def test_effective_batch_size_ignores_scale_and_constant_components():
    white, frozen, constant = [1e-9, 0, 0, 0], [1e9] * 4, [0] * 4
    c_z = np.column_stack([white, frozen, constant])
    worth = theory.effective_batch_size(c_z, capacity=4, batch_size=3)
    assert worth == pytest.approx(1 / np.mean([1 / 3, 1]))


def test_a_batch_that_cancels_exactly_is_worth_infinitely_many():
    assert theory.effective_batch_size([1, -1], capacity=2, batch_size=2) == np.inf


def test_a_million_rows_follow_the_large_buffer_limit():
    c_z = 0.999 ** np.arange(30_000)
    time = theory.integrated_time(c_z)
    assert time == pytest.approx(1.999 / 0.001)
    worth = theory.effective_batch_size(c_z, capacity=10**6, batch_size=256)
    assert 1 / worth == pytest.approx(1 / 256 + (1 - 1 / 256) * (time - 1) / 1e6, rel=1e-3)


def test_a_million_rows_in_bands_are_like_evenly_spaced_rows():
    # The stream is so smooth that it hardly matters where in its band a row lies.
    c_z = np.exp(-((np.arange(10**6) / 1e5) ** 2))
    edges = np.arange(257) * 10**6 // 256
    ages = AgeDistribution(*(Draws(start, stop, 1) for start, stop in itertools.pairwise(edges)))
    spaced = c_z[np.abs(edges[:-1, None] - edges[:-1])].mean()
    assert theory.effective_batch_size(c_z, ages=ages) == pytest.approx(1 / spaced, rel=1e-3)


def test_lemma_4_is_a_triangle_about_the_lag():
    differences, chances = theory.time_difference_distribution(capacity=3, lag=10)
    assert differences.tolist() == [8, 9, 10, 11, 12]
    assert_allclose(chances * 9, [1, 2, 3, 2, 1])


@each_structure
def test_theorem_1_is_a_mean_over_time_differences(groups):
    differences, chances = theory.time_difference_distribution(ages=AgeDistribution(*groups), lag=3)
    assert chances.sum() == pytest.approx(1)
    assert chances @ row_covariance(0, differences, 1) == pytest.approx(brute_force(groups, 3, 1))


def test_spectrum_of_an_autoregression():
    frequencies = np.linspace(0, np.pi, 50)
    exact = (1 - 0.9**2) / (1 - 2 * 0.9 * np.cos(frequencies) + 0.9**2)
    assert_allclose(theory.spectrum(0.9 ** np.arange(400), frequencies=frequencies), exact)


@each_structure
@pytest.mark.parametrize("num_envs", [1, 3])
def test_batch_spectrum_is_the_transform_of_the_batch_autocovariance(groups, num_envs):
    sampling = {"ages": AgeDistribution(*groups), "num_envs": num_envs}
    c_z = np.column_stack([C_Z, 0.5 ** np.arange(12)])
    lags, frequencies = np.arange(-30, 31), np.linspace(0, np.pi, 7)
    c_y = theory.batch_autocovariance(c_z, lags=lags, **sampling)
    s_y = theory.batch_spectrum(c_z, frequencies=frequencies, **sampling)
    assert_allclose(s_y, np.cos(np.outer(frequencies, lags)) @ c_y, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c_z": []}, "c_z is empty"),
        ({"c_z": [1, np.nan]}, r"c_z\[1\] is nan"),
        ({"c_z": [-1]}, "variance"),
        ({"c_z": ["1"]}, "real numbers"),
        ({"c_z": [[1], [1, 2]]}, "rectangular"),
        ({"c_z": np.ones((2, 2, 2))}, "shape"),
        ({"lags": [0.5]}, "lags must be whole"),
        ({"capacity": 0}, "capacity"),
        ({"batch_size": 6}, "exceeds capacity"),
        ({"batch_size": None}, "give capacity and batch_size"),
        ({"ages": AgeDistribution(Draws(0, 5, 3))}, "not both"),
        ({"num_envs": 0}, "num_envs"),
        ({"updates": 1.5}, "updates"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"c_z": C_Z, "capacity": 5, "batch_size": 3, "lags": [0]} | change
    with pytest.raises(ValueError, match=message):
        theory.batch_autocovariance(**arguments)


@pytest.mark.parametrize(("c_z", "message"), [([0, 0], "constant"), ([1, -3], "negative variance")])
def test_effective_batch_size_refuses_what_has_none(c_z, message):
    with pytest.raises(ValueError, match=message):
        theory.effective_batch_size(c_z, capacity=2, batch_size=2)
