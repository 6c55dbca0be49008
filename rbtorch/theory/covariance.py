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
from rbtorch.theory.ages import AgeDistribution, Draws, resolve_ages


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
        covariance[itself] += sampling_weights(ages, num_envs, len(c_z)) @ columns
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
    num_envs = whole_number("num_envs", num_envs)
    correlation = _mean_autocorrelation(c_z)
    variance = float(variance_weights(ages, num_envs, len(correlation)) @ correlation)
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
    weights = np.maximum(_pair_weights(ages, 1, ages.size), 0)  # An FFT's zeros have either sign.
    return lag + np.arange(1 - len(weights), len(weights)), _mirror(weights)


def variance_weights(
    ages: AgeDistribution, num_envs: int, length: int, *, distinct: bool = False
) -> np.ndarray:
    """The weights [length] with `C_Y(0) = weights @ c_z`, for callers that try many `c_z`.

    With `distinct` they give `M(0)`, the covariance of two batches drawn at one step.
    """
    weights = _folded(_pair_weights(ages, num_envs, length), length)
    return weights if distinct else weights + sampling_weights(ages, num_envs, length)


def sampling_weights(ages: AgeDistribution, num_envs: int, length: int) -> np.ndarray:
    """The weights [length] that give `v = C_Y(0) - M(0)`, the variance that the draw adds."""
    # A group adds the variance of one draw about the group's mean, times its share here.
    # Uniform groups of one width are alike, and stratified bands have at most two widths.
    alike: dict[int | Draws, tuple[Draws, float]] = {}
    for group in ages.groups:
        width = group.stop - group.start
        finite_population = 1.0 if group.replacement else (width - group.count) / max(width - 1, 1)
        kind = width if group.probabilities is None else group
        _, share = alike.get(kind, (group, 0.0))
        alike[kind] = group, share + group.count * finite_population / ages.batch_size**2

    weights = np.zeros(length)
    for group, share in alike.values():
        weights -= share * _folded(_pair_weights(AgeDistribution(group), num_envs, length), length)
        weights[0] += share
    return weights


def _between_batches(
    c_z: np.ndarray, ages: AgeDistribution, steps: np.ndarray, num_envs: int
) -> np.ndarray:
    """`M(τ) = Σ p(a) p(b) C_Z(τ + a - b)` at each of `steps`, for `c_z` [n, components]."""
    furthest = int(steps.max())
    weights = _pair_weights(ages, num_envs, len(c_z) + furthest)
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


def _pair_weights(ages: AgeDistribution, num_envs: int, limit: int) -> np.ndarray:
    """The chance that of two independent draws, the first is `d` steps older in the same stream.

    It is given for `d` from 0 to `limit - 1`, or for as long as it can be above 0.
    """
    youngest = min(group.start for group in ages.groups)
    width = ages.size - youngest
    gaps = np.arange(0, min(width, limit * num_envs), num_envs)
    if len(ages.groups) == 1 and ages.groups[0].probabilities is None:
        return (width - gaps) / width**2
    padded = fft.next_fast_len(width + int(gaps[-1]), real=True)
    transform = fft.rfft(ages.shares()[youngest:], padded)
    return fft.irfft(transform.real**2 + transform.imag**2, padded)[gaps]


def _folded(weights: np.ndarray, length: int) -> np.ndarray:
    """Add each negative lag's weight to the positive lag's, and pad to `length`."""
    folded = np.zeros(length)
    folded[: len(weights)] = 2 * weights
    folded[0] = weights[0]
    return folded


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
