"""Theorem 1, Lemma 4, Corollary 1 and corrections 2 and 3."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from experiments.paper import plots
from experiments.paper.checks import Check
from experiments.paper.streams import (
    C_Z,
    MEAN,
    VALUES,
    chain_states,
    lagged_products,
    replay,
    stretches,
)
from rbtorch import samplers, theory

STEPS, COPIES = 30_000, 64
SIZES = {"capacity": 20, "batch_size": 5}
LAGS = np.arange(30)


def time_differences(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    lag = 7
    differences, chances = theory.time_difference_distribution(capacity=20, lag=lag)
    for batch_size in (2, 10):
        ids = replay(rng, np.zeros((STEPS, 1)), capacity=20, batch_size=batch_size).ids
        pairs = stretches(_time_differences(ids, lag))
        shares = [(each[..., None] == differences).mean(axis=(0, 1, 2)) for each in pairs]
        check = Check("Lemma 4", f"law of the time difference, K={batch_size}", chances, shares)
        plots.curve(axes, differences, check, f"K = {batch_size}")
        yield check
    axes.set(title=f"Lemma 4: batches {lag} steps apart", xlabel="τ′", ylabel="P(τ′)")
    axes.legend()


def any_batch_size(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    stream, lags = _centred_stream(rng), LAGS[1:]
    # One prediction serves every batch size.
    c_y = theory.batch_autocovariance(C_Z, capacity=20, batch_size=1, lags=lags)
    for batch_size in (1, 5, 20):
        means = replay(rng, stream, capacity=20, batch_size=batch_size).means
        quantity = f"C_Y at lags 1 to 29, K={batch_size}"
        check = Check("Corollary 1", quantity, c_y, lagged_products(means, lags), C_Z[lags])
        plots.curve(axes, lags, check, f"K = {batch_size}")
        yield check
    products = lagged_products(replay(rng, stream + MEAN, **SIZES).means, lags)
    yield Check("Corollary 1", "R_Y at lags 1 to 29, K=5", c_y + MEAN**2, products, c_y)

    plots.rival_curve(axes, lags, C_Z[lags], "input, $C_Z$")
    axes.set(title="Corollary 1: the same for every K", xlabel="lag", ylabel="$C_Y$")
    axes.legend()


def each_sampler(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    stream = _centred_stream(rng)
    uniform = theory.batch_autocovariance(C_Z, lags=LAGS, **SIZES)
    for name, sampler in {
        "Uniform": samplers.Uniform(),
        "with replacement": samplers.Uniform(replacement=True),
        "Recency": samplers.Recency(half_life=4),
        "Combined": samplers.Combined(),
        "Stratified": samplers.Stratified(),
    }.items():
        c_y = theory.batch_autocovariance(C_Z, ages=sampler.age_distribution(20, 5), lags=LAGS)
        products = lagged_products(replay(rng, stream, sampler=sampler, **SIZES).means, LAGS)
        rival = None if name == "Uniform" else uniform
        check = Check("Theorem 1", f"C_Y at lags 0 to 29, {name}", c_y, products, rival)
        plots.curve(axes, LAGS, check, name)
        yield check
    axes.set(title="Theorem 1: each sampler", xlabel="lag", ylabel="$C_Y$")
    axes.legend()


def reshuffled_epochs(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    """Its batches depend on each other, so the law of `τ'` has to be measured."""
    means, ids = replay(rng, _centred_stream(rng), sampler=samplers.Reshuffle(), **SIZES)
    c_y = [C_Z[np.abs(_time_differences(ids, lag))].mean() for lag in LAGS]
    uniform = theory.batch_autocovariance(C_Z, lags=LAGS, **SIZES)
    products = lagged_products(means, LAGS)
    check = Check("Theorem 1", "C_Y at lags 0 to 29, Reshuffle", c_y, products, uniform)
    yield check
    plots.curve(axes, LAGS, check, "from the measured τ′")
    plots.rival_curve(axes, LAGS, uniform, "Uniform")
    axes.set(title="Theorem 1: Reshuffle", xlabel="lag", ylabel="$C_Y$")
    axes.legend()


def vector_environments(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    one_env = theory.batch_autocovariance(C_Z, lags=LAGS, **SIZES)
    for num_envs in (2, 3):  # 3 does not divide the capacity
        c_y = theory.batch_autocovariance(C_Z, lags=LAGS, num_envs=num_envs, **SIZES)
        products = lagged_products(replay(rng, _centred_stream(rng, num_envs), **SIZES).means, LAGS)
        name = f"{num_envs} environments"
        check = Check("Theorem 1", f"C_Y at lags 0 to 29, {name}", c_y, products, one_env)
        plots.curve(axes, LAGS, check, name)
        yield check
    plots.rival_curve(axes, LAGS, one_env, "1 environment")
    axes.set(title="Theorem 1: vector environments", xlabel="lag", ylabel="$C_Y$")
    axes.legend()


def bursts(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    stream = _centred_stream(rng)
    each_step = theory.batch_autocovariance(C_Z, lags=LAGS, **SIZES)
    for updates, update_every in [(1, 3), (8, 4)]:
        cadence = {"updates": updates, "update_every": update_every}
        c_y = theory.batch_autocovariance(C_Z, lags=LAGS, **SIZES, **cadence)
        products = lagged_products(replay(rng, stream, **SIZES, **cadence).means, LAGS)
        name = f"{updates} every {update_every} steps"
        check = Check("Theorem 1", f"C_Y at lags 0 to 29, {name}", c_y, products, each_step)
        plots.curve(axes, LAGS, check, name)
        yield check
    plots.rival_curve(axes, LAGS, each_step, "1 every step")
    axes.set(title="Theorem 1: bursts of updates", xlabel="lag, in batches", ylabel="$C_Y$")
    axes.legend()


def variance_of_a_batch(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    white, batch_sizes = rng.normal(size=(STEPS // 2, COPIES)), (5, 10, 25, 50)
    variances, squares = [], []
    for batch_size in batch_sizes:
        sizes = {"capacity": 50, "batch_size": batch_size}
        variances.append(theory.batch_autocovariance([1], lags=0, **sizes))
        squares.append(lagged_products(replay(rng, white, **sizes).means, [0]))
    corollary = theory.batch_autocovariance([1], capacity=50, batch_size=5, lags=0, distinct=True)
    quantity = "variance of a batch, white noise, K=5 to 50"
    check = Check("Correction 2", quantity, variances, np.hstack(squares), corollary)
    yield check
    plots.curve(axes, batch_sizes, check, "variance of a batch")
    plots.rival_curve(axes, batch_sizes, corollary, "Corollary 1 at lag 0")
    axes.set(title="2. A batch's variance depends on K", xlabel="K", ylabel="$C_Y(0)$")
    axes.set(ylim=(0, None))
    axes.legend()


def spread_not_removed(rng: np.random.Generator, axes: Axes) -> Iterator[Check]:
    lags, frequencies = np.arange(45), np.linspace(0, 1.2, 41)  # C_Y is under 1e-7 further out
    products = lagged_products(replay(rng, _centred_stream(rng), **SIZES).means, lags)
    measured = theory.spectrum(products.T, frequencies=frequencies).T
    s_y = theory.batch_spectrum(C_Z, frequencies=frequencies, **SIZES)
    s_z = theory.spectrum(C_Z, frequencies=frequencies)
    reduced = s_z / SIZES["capacity"]
    check = Check("Correction 3", "spectrum S_Y, from frequency 0", s_y, measured, reduced)
    yield check

    means = replay(rng, rng.normal(size=(STEPS, COPIES)), **SIZES).means
    c_y = theory.batch_autocovariance([1], lags=1, **SIZES)
    yield Check("Correction 3", "C_Y(1) for white input", c_y, lagged_products(means, [1]), 0)

    plots.curve(axes, frequencies, check, "batches, $S_Y$")
    axes.plot(frequencies, s_z, "--", linewidth=1.2, label="input, $S_Z$")
    plots.rival_curve(axes, frequencies, reduced, "$S_Z / N$")
    axes.set(title="3. Slow power is not reduced", xlabel="ω, radians a step", ylabel="power")
    axes.legend()


def _centred_stream(rng: np.random.Generator, *num_envs: int) -> np.ndarray:
    return VALUES[chain_states(rng, STEPS, *num_envs, COPIES)] - MEAN


def _time_differences(ids: np.ndarray, lag: int) -> np.ndarray:
    """`τ'` for every pair of rows of batches `lag` apart, as [batches, K, K]."""
    return ids[lag:, :, None] - ids[: len(ids) - lag, None, :]
