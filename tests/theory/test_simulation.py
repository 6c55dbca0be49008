"""The closed forms against batches drawn from the real buffer."""

import numpy as np
import pytest

from experiments.paper.checks import Check
from experiments.paper.streams import C_Z, MEAN, VALUES, chain_states, lagged_products, replay
from rbtorch import samplers, theory

SAMPLERS = {
    "uniform": samplers.Uniform(),
    "with replacement": samplers.Uniform(replacement=True),
    "recency": samplers.Recency(half_life=2),
    "combined": samplers.Combined(),
    "stratified": samplers.Stratified(),
}
CAPACITY, BATCH_SIZE, LAGS = 10, 4, np.arange(12)
each_loop = pytest.mark.parametrize(
    ("num_envs", "update_every", "updates"),
    [(1, 1, 1), (3, 1, 1), (1, 4, 3), (2, 2, 3)],
    ids=["plain", "vector", "bursts", "vector bursts"],
)


@pytest.fixture(scope="module")
def streams():
    return VALUES[chain_states(np.random.default_rng(0), 4000, 3, 128)] - MEAN


@pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)
@each_loop
def test_autocovariance_of_real_batches(streams, sampler, num_envs, update_every, updates):
    cadence = {"update_every": update_every, "updates": updates}
    stream = streams[:, 0] if num_envs == 1 else streams[:, :num_envs]
    sizes = {"capacity": CAPACITY, "batch_size": BATCH_SIZE}
    means = replay(np.random.default_rng(1), stream, sampler=sampler, **sizes, **cadence).means

    ages = sampler.age_distribution(CAPACITY, BATCH_SIZE)
    c_y = theory.batch_autocovariance(C_Z, ages=ages, lags=LAGS, num_envs=num_envs, **cadence)
    check = Check("", "", c_y, lagged_products(means, LAGS), rival=1.06 * c_y)
    assert check.verdict == "ok"


@each_loop
def test_reshuffle_follows_theorem_1_but_not_lemma_4(streams, num_envs, update_every, updates):
    cadence = {"update_every": update_every, "updates": updates}
    stream = streams[:, 0] if num_envs == 1 else streams[:, :num_envs]
    sizes = {"capacity": CAPACITY, "batch_size": BATCH_SIZE}
    rng = np.random.default_rng(2)
    means, ids = replay(rng, stream, sampler=samplers.Reshuffle(), **sizes, **cadence)

    steps, other_env = np.divmod(np.abs(ids[1:, :, None] - ids[:-1, None, :]), num_envs)
    measured_law = (C_Z[steps] * (other_env == 0)).mean()
    triangle = theory.batch_autocovariance(C_Z, lags=1, num_envs=num_envs, **sizes, **cadence)
    assert Check("", "", measured_law, lagged_products(means, [1]), triangle).verdict == "ok"
