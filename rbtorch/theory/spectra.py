"""Replay as a linear filter: `S_Y(ω) = |H(ω)|² S_Z(ω) + v`.

A spectrum here is `S(ω) = Σ C(τ) exp(-iωτ)` over all lags, with `ω` in radians a step.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from rbtorch._checks import whole_number
from rbtorch.theory._arrays import checked_autocovariance, checked_floats
from rbtorch.theory.ages import AgeDistribution, resolve_ages
from rbtorch.theory.covariance import sampling_weights


def spectrum(c_z: ArrayLike, *, frequencies: ArrayLike) -> np.ndarray:
    """The power spectrum of a signal with a given autocovariance.

    Args:
        c_z: The autocovariance `C_Z` of one environment's signal from lag 0 on, `[n]` or `[n,
            components]`. It is taken as 0 beyond its end.
        frequencies: In radians a step, `[frequencies]`.

    Returns:
        `S_Z`, with shape `[frequencies]` or `[frequencies, components]`.
    """
    c_z = checked_autocovariance(c_z)
    frequencies = checked_floats("frequencies", frequencies)
    columns = c_z.reshape(len(c_z), -1)
    power = 2 * _fourier_sum(columns, frequencies.ravel()).real - columns[0]
    return power.reshape(frequencies.shape + c_z.shape[1:])


def batch_spectrum(
    c_z: ArrayLike,
    *,
    frequencies: ArrayLike,
    capacity: int | None = None,
    batch_size: int | None = None,
    replacement: bool = False,
    ages: AgeDistribution | None = None,
    num_envs: int = 1,
) -> np.ndarray:
    """The power spectrum of batch means, when one batch is drawn at each environment step.

    Args:
        c_z: The autocovariance `C_Z` of one environment's signal from lag 0 on, `[n]` or `[n,
            components]`. It is taken as 0 beyond its end.
        frequencies: In radians a step, `[frequencies]`.
        capacity: The size of a full buffer that is sampled uniformly.
        batch_size: The size of its batches.
        replacement: Whether its batches are drawn with replacement.
        ages: Any sampler's `age_distribution`, in place of `capacity`, `batch_size` and
            `replacement`.
        num_envs: The number of independent environments, each of which adds one transition a step.

    Returns:
        `S_Y`, with shape `[frequencies]` or `[frequencies, components]`.
    """
    c_z = checked_autocovariance(c_z)
    frequencies = checked_floats("frequencies", frequencies)
    ages = resolve_ages(capacity, batch_size, replacement, ages)
    num_envs = whole_number("num_envs", num_envs)

    # Each environment passes through its own filter, and their powers add.
    taps = np.pad(ages.shares(), (0, -ages.size % num_envs)).reshape(-1, num_envs)
    gain = (np.abs(_fourier_sum(taps, frequencies.ravel())) ** 2).sum(axis=1)
    gain = gain.reshape(frequencies.shape + (1,) * (c_z.ndim - 1))
    noise = sampling_weights(ages, num_envs, len(c_z)) @ c_z
    return gain * spectrum(c_z, frequencies=frequencies) + noise


def _fourier_sum(values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """`Σ_t values[t] exp(-iωt)` for each frequency and each column of `values`.

    The frequencies need not lie on an FFT's grid. Splitting `t = block·width + offset` leaves
    `2√n` exponentials for each of them and one matrix product, in place of `n` exponentials.
    """
    width = math.isqrt(len(values) - 1) + 1
    padded = np.pad(values, ((0, width**2 - len(values)), (0, 0)))
    by_offset = padded.reshape(width, width, -1).transpose(1, 0, 2).reshape(width, -1)
    at_once = max(1, 2**20 // by_offset.shape[1])  # bounds the memory used
    sums = []
    for first in range(0, len(frequencies), at_once):
        phase = np.outer(frequencies[first : first + at_once], np.arange(width))
        blocks = np.cos(phase) @ by_offset - 1j * (np.sin(phase) @ by_offset)
        blocks = blocks.reshape(len(phase), width, -1)
        sums.append(np.einsum("fb,fbc->fc", np.exp(-1j * width * phase), blocks))
    return np.concatenate(sums)
