"""EnvLinks with a known covariance, and their passage through a real buffer."""

from typing import NamedTuple

import numpy as np

from experiments.paper.checks import REPEATS
from rbtorch import TorchReplayBuffer, samplers, theory

# Three states, not reversible, with two moves that cannot happen.
CHAIN = np.array([[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.1, 0.5]])
VALUES = np.array([1.0, -2.0, 0.5])
MEAN = theory.stationary_distribution(CHAIN) @ VALUES
C_Z = theory.chain_autocovariance(CHAIN, VALUES, max_lag=60)


class Replayed(NamedTuple):
    means: np.ndarray  # [batches, copies]
    ids: np.ndarray  # [batches, K]


def chain_states(rng: np.random.Generator, steps: int, *shape: int) -> np.ndarray:
    """Independent stationary paths of `CHAIN`, as [steps, *shape]."""
    thresholds = CHAIN.cumsum(axis=1)
    states = np.empty((steps, *shape), np.int8)
    state = rng.choice(3, size=shape, p=theory.stationary_distribution(CHAIN))
    for step in range(steps):
        states[step] = state
        draw = rng.random(shape)
        state = np.add(draw >= thresholds[state, 0], draw >= thresholds[state, 1], dtype=np.int8)
    return states


def replay(
    rng: np.random.Generator,
    stream: np.ndarray,
    *,
    capacity: int,
    batch_size: int,
    sampler: samplers.Sampler | None = None,
    update_every: int = 1,
    updates: int = 1,
) -> Replayed:
    """Feed `stream` to a buffer, and draw batches from the step at which it is full.

    `stream` is [steps, copies] or [steps, num_envs, copies]. A row carries many independent copies
    of the process side by side, which buys precision without more calls to the buffer.
    """
    num_envs = stream.shape[1] if stream.ndim == 3 else None
    buffer = TorchReplayBuffer(capacity, sampler=sampler, seed=new_seed(rng), num_envs=num_envs)
    means, ids = [], []
    for step, row in enumerate(stream):
        buffer.add(z=row)
        if len(buffer) == capacity and step % update_every == 0:
            for _ in range(updates):
                batch = buffer.sample(batch_size)
                means.append(batch["z"].numpy().sum(axis=0) / batch_size)
                ids.append(batch.ids.numpy())
    return Replayed(np.array(means), np.array(ids))


def stretches(series: np.ndarray) -> np.ndarray:
    """Cut the time axis into [REPEATS, length, ...]."""
    length = len(series) // REPEATS
    return series[: REPEATS * length].reshape(REPEATS, length, *series.shape[1:])


def lagged_products(series: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The mean of `series[t] * series[t + lag]` in each stretch of time, as [REPEATS, lags]."""
    length = len(series) - max(lags)
    early = stretches(series[:length])
    sums = [np.einsum("rtc,rtc->r", early, stretches(series[lag : lag + length])) for lag in lags]
    return np.transpose(sums) / early[0].size


def new_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))
