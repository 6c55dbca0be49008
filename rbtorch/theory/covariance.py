"""Second moments of batch means: Theorem 1, Lemma 4, Corollary 1 and the variance of a batch.

They hold for any sampler whose ages are independent of the data and from batch to batch.
Independent vector environments form one interleaved stream, in which two rows are correlated
only if their ages differ by a multiple of `num_envs`.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rbtorch._checks import whole_number
from rbtorch.theory._arrays import checked_autocovariance, checked_lags
from rbtorch.theory.ages import AgeDistribution, resolve_ages


def batch_autocovariance(
    c_z: ArrayLike,
    *,
    lags: ArrayLike,
    capacity: int | None = None,
    batch_size: int | None = None,
    replacement: bool = False,
    ages: AgeDistribution | None = None,
    num_envs: int = 1,
    update_every: int = 1,
    updates: int = 1,
    distinct: bool = False,
) -> np.ndarray:
    """The autocovariance `C_Y` of batch means, with shape [lags] or [lags, components].

    Args:
        c_z: `C_Z` of one environment's stream, [n] or [n, components]; taken as 0 past its end.
        lags: Distances in batches, which by default are environment steps too.
        capacity, batch_size, replacement: Uniform sampling from a full buffer.
        ages: Any other sampler's `age_distribution`, in place of those three.
        num_envs: Independent environments, each of which writes one row a step.
        update_every, updates: `updates` batches are drawn every `update_every` environment
            steps. The result is the mean over a batch's place in its burst.
        distinct: Read lag 0 as two batches drawn at one step, as Corollary 1 does, and not as
            a batch with itself.
    """
    c_z = checked_autocovariance(c_z)
    lags = np.abs(checked_lags(lags))
    ages = resolve_ages(capacity, batch_size, replacement, ages)
    num_envs = whole_number("num_envs", num_envs)
    update_every = whole_number("update_every", update_every)
    updates = whole_number("updates", updates)
    columns = c_z.reshape(len(c_z), -1)

    # A batch and the one `lag` later are `bursts` bursts apart, or one more.
    bursts, remainder = np.divmod(lags.ravel(), updates)
    one_more = remainder > 0
    steps = update_every * np.concatenate([bursts, bursts[one_more] + 1])
    between = _between_batches(columns, ages, steps, num_envs)
    covariance, further = between[: len(bursts)], between[len(bursts) :]
    covariance[one_more] += remainder[one_more, None] / updates * (further - covariance[one_more])

    itself = lags.ravel() == 0
    if itself.any() and not distinct:
        covariance[itself] += sampling_variance(columns, ages, num_envs)
    return covariance.reshape(lags.shape + c_z.shape[1:])


def effective_batch_size(
    c_z: ArrayLike,
    *,
    capacity: int | None = None,
    batch_size: int | None = None,
    replacement: bool = False,
    ages: AgeDistribution | None = None,
    num_envs: int = 1,
) -> float:
    """`C_Z(0) / C_Y(0)`: the number of independent samples that a batch is worth.

    For several components, its inverse is the mean of `C_Y(0) / C_Z(0)` over those that vary.
    The arguments are those of `batch_autocovariance`.
    """
    ages = resolve_ages(capacity, batch_size, replacement, ages)
    correlation = _mean_autocorrelation(c_z)
    variance = float(batch_autocovariance(correlation, lags=0, ages=ages, num_envs=num_envs))
    rounding = 1e-12
    if variance < -rounding:
        raise ValueError("c_z is not an autocovariance: it gives a batch a negative variance")
    return 1 / variance if variance > rounding else math.inf


def integrated_time(c_z: ArrayLike) -> float:
    """`τ_int = Σ C_Z(τ) / C_Z(0)` over all lags, negative ones too; 1 for white noise.

    For several components it is the mean over those that vary. All of `c_z` is summed, so cut
    an estimate's noisy tail first.
    """
    return float(2 * _mean_autocorrelation(c_z).sum() - 1)


def time_difference_distribution(
    *, capacity: int | None = None, ages: AgeDistribution | None = None, lag: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 4: the law of `τ'`, the time from a row of one batch to a row of another.

    The second batch is drawn `lag` rows later. Returns the values of `τ'`, in rows, and their
    probabilities. Give `capacity` for uniform sampling at any batch size, or `ages`.
    """
    ages = resolve_ages(capacity, 1 if ages is None else None, False, ages)
    lag = whole_number("lag", lag, minimum=0)
    weights = _pair_weights(ages.shares(), 1, ages.size)
    return lag + np.arange(1 - ages.size, ages.size), _mirror(np.maximum(weights, 0))


def sampling_variance(c_z: np.ndarray, ages: AgeDistribution, num_envs: int) -> np.ndarray:
    """`v = C_Y(0) - M(0)`: the variance that the draw adds, given the buffer's contents."""
    total = np.zeros(c_z.shape[1:])
    # Uniform groups of one width have one spread, and stratified bands have at most two widths.
    uniform_spreads: dict[int, np.ndarray] = {}
    for group in ages.groups:
        width = group.stop - group.start
        if group.probabilities is not None:
            spread = _spread(c_z, group.shares(), num_envs)
        elif width in uniform_spreads:
            spread = uniform_spreads[width]
        else:
            spread = uniform_spreads[width] = _spread(c_z, group.shares(), num_envs)
        finite_population = 1.0 if group.replacement else (width - group.count) / max(width - 1, 1)
        total += group.count * finite_population * spread
    return total / ages.batch_size**2


def _spread(c_z: np.ndarray, shares: np.ndarray, num_envs: int) -> np.ndarray:
    """The expected variance of one draw from `shares` about the weighted mean of its rows."""
    weights = _pair_weights(shares, num_envs, len(c_z))
    return c_z[0] - (2 * weights @ c_z[: len(weights)] - weights[0] * c_z[0])


def _between_batches(
    c_z: np.ndarray, ages: AgeDistribution, steps: np.ndarray, num_envs: int
) -> np.ndarray:
    """`M(τ) = Σ p(a) p(b) C_Z(τ + a - b)` at each of `steps`, for `c_z` [n, components]."""
    furthest = int(steps.max())
    weights = _pair_weights(ages.shares(), num_envs, len(c_z) + furthest)
    c_z = c_z[: len(weights) + furthest]
    centre = len(weights) + len(c_z) - 2  # of the convolution, which is 0 further out than this
    weights, c_z = _mirror(weights), _mirror(c_z)
    result = np.zeros((len(steps), c_z.shape[1]))
    reached = np.flatnonzero(steps <= centre)

    # Rough costs in multiplications: a Python call is worth thousands, an FFT 50 an entry.
    size = fft.next_fast_len(2 * centre + 1, real=True)
    if len(reached) * (min(len(weights), len(c_z)) + 3000) > 50 * size:
        transform = fft.rfft(weights, size)[:, None] * fft.rfft(c_z, size, axis=0)
        result[reached] = fft.irfft(transform, size, axis=0)[centre + steps[reached]]
        return result
    for index in reached:
        shift = steps[index] + (len(c_z) - len(weights)) // 2  # weights[i] meets c_z[i + shift]
        first, last = max(0, -shift), min(len(weights), len(c_z) - shift)
        result[index] = weights[first:last] @ c_z[first + shift : last + shift]
    return result


def _pair_weights(shares: np.ndarray, num_envs: int, limit: int) -> np.ndarray:
    """The chance that of two independent draws, the first is `d` steps older in the same stream.

    It is given for `d` from 0 to `limit - 1`, or for as long as it can be above 0.
    """
    size = len(shares)
    gaps = np.arange(0, min(size, limit * num_envs), num_envs)
    if shares.min() == shares.max():
        return (size - gaps) / size**2
    padded = fft.next_fast_len(size + int(gaps[-1]), real=True)
    transform = fft.rfft(shares, padded)
    return fft.irfft(transform.real**2 + transform.imag**2, padded)[gaps]


def _mirror(values: np.ndarray) -> np.ndarray:
    """Extend an even function from lags 0 to n to lags -n to n."""
    return np.concatenate([values[:0:-1], values])


def _mean_autocorrelation(c_z: ArrayLike) -> np.ndarray:
    c_z = checked_autocovariance(c_z)
    columns = c_z.reshape(len(c_z), -1)
    varies = columns[0] > 0
    if not varies.any():
        raise ValueError("the signal is constant: c_z[0] is 0")
    return (columns[:, varies] / columns[0, varies]).mean(axis=1)
