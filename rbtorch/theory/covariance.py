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
    """The autocovariance `C_Y` of the means of successive batches (Theorem 1).

    Args:
        c_z: The autocovariance `C_Z` of one environment's signal from lag 0 on, `[n]` or `[n,
            components]`. It is taken as 0 beyond its end.
        lags: Distances in batches, which by default are environment steps too.
        capacity: The size of a full buffer that is sampled uniformly.
        batch_size: The size of its batches.
        replacement: Whether its batches are drawn with replacement.
        ages: Any sampler's `age_distribution`, in place of the three arguments above.
        num_envs: The number of independent environments, each of which adds one transition a step.
        update_every: The environment steps between bursts of batches.
        updates: The batches in each burst. The result is the mean over a batch's place in its
            burst.
        distinct: Read lag 0 as two batches drawn at one step, as Corollary 1 does, and not as a
            batch with itself.

    Returns:
        `C_Y`, with shape `[lags]` or `[lags, components]`.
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
    """The number of independent samples whose mean would have the variance of a batch's mean.

    Args:
        c_z: The autocovariance `C_Z` of one environment's signal from lag 0 on, `[n]` or `[n,
            components]`. It is taken as 0 beyond its end.
        capacity: The size of a full buffer that is sampled uniformly.
        batch_size: The size of its batches.
        replacement: Whether its batches are drawn with replacement.
        ages: Any sampler's `age_distribution`, in place of `capacity`, `batch_size` and
            `replacement`.
        num_envs: The number of independent environments, each of which adds one transition a step.

    Returns:
        `C_Z(0) / C_Y(0)`. For several components, its inverse is the mean of `C_Y(0) / C_Z(0)` over
        those that vary.

    Examples:
        >>> import numpy as np
        >>> from rbtorch import theory
        >>> round(theory.effective_batch_size([1.0], capacity=100, batch_size=32))  # white noise
        32
        >>> slow = 0.99 ** np.arange(2000)
        >>> round(theory.effective_batch_size(slow, capacity=100, batch_size=32), 1)
        1.4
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
    """The integrated correlation time: roughly, the steps that one independent sample takes.

    Args:
        c_z: An autocovariance from lag 0 on, `[n]` or `[n, components]`. All of it is summed, so
            cut off the noisy tail of an estimate first.

    Returns:
        `Σ C_Z(τ) / C_Z(0)` over positive and negative lags, which is 1 for white noise. For several
        components, it is the mean over those that vary.
    """
    return float(2 * _mean_autocorrelation(c_z).sum() - 1)


def time_difference_distribution(
    *, capacity: int | None = None, ages: AgeDistribution | None = None, lag: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The distribution of the time `τ'` between transitions of two batches (Lemma 4).

    Args:
        capacity: The size of a full buffer that is sampled uniformly.
        ages: Any sampler's `age_distribution`, in place of `capacity`.
        lag: How many transitions are added between the two batches.

    Returns:
        The values of `τ'` in transitions, `[n]`, and their probabilities, `[n]`.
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
