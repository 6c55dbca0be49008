"""What a batch is worth to the gradient at frozen parameters, and where its noise comes from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbtorch.diagnostics.batch_law import batch_law
from rbtorch.diagnostics.estimators import blocks as cutting
from rbtorch.diagnostics.estimators.blocks import Blocks
from rbtorch.diagnostics.estimators.dependence import merged
from rbtorch.diagnostics.estimators.intervals import bounds, number
from rbtorch.diagnostics.estimators.subsampled import BlockSample, Signal, signal_noise
from rbtorch.diagnostics.estimators.worth import Law
from rbtorch.diagnostics.recording import Recording

#: From ids, and their importance weights if any.
Gradient = Callable[[np.ndarray, np.ndarray | None], np.ndarray | None]

_MOST_BLOCKS = 32
_FEWEST_ROWS_A_BATCH, _MOST_ROWS_A_BATCH = 64, 128
# A longer gradient is folded to this length, which keeps squared lengths to within about 2%.
_SKETCH = 4096


def gradient_noise(
    recording: Recording, gradient: Gradient | None, batches: int, between_batches: float | None
) -> dict[str, Any]:
    """The figures from about `batches` calls of `gradient`, each on rows of one block.

    `between_batches` is the measured variance of a batch's gradient, for rows that are not drawn
    one by one.
    """
    signal = Signal()
    if (
        gradient is not None
        and len(recording.recent)
        and len(recording.buffer) >= 2 * cutting.FEWEST
    ):
        with np.errstate(all="ignore"):  # A gradient that is not finite gives no figures.
            signal = _measure(recording, gradient, batches, between_batches)
    worth, share = signal.noise.worth, signal.noise.data_share
    return {
        "gradient_worth": number(worth.value),
        "gradient_worth_interval": bounds(worth.interval),
        "gradient_sampling_noise": number(1 - share),
        "gradient_data_noise": number(share),
        "gradient_noise_scale": number(signal.noise_scale),
        "gradient_noise_scale_is_a_floor": signal.scale_is_a_floor,
    }


def _measure(
    recording: Recording, gradient: Gradient, batches: int, between_batches: float | None
) -> Signal:
    buffer, sketch = recording.buffer, _Sketch()
    ids, law = batch_law(recording)
    ids = ids[-len(law.shares) :]
    blocks, are_independent = _blocks(recording, ids, min(batches // 3, _MOST_BLOCKS))
    shares = np.bincount(blocks.labels, law.shares)
    weights = None if recording.sequences else _importance_weights(buffer.sampler, law)
    size = int(np.clip(recording.recent.batch_size, _FEWEST_ROWS_A_BATCH, _MOST_ROWS_A_BATCH))
    rng = np.random.default_rng(buffer.written)
    samples = []
    for members in np.split(np.argsort(blocks.labels, kind="stable"), blocks.ends()[:-1]):
        places, rows = _draw(members, law.shares, max(batches // len(blocks), 2), size, rng)
        means = []
        for chosen in places:
            values = gradient(ids[chosen], None if weights is None else weights[chosen])
            if values is None:
                return Signal()
            means.append(sketch(values))
        samples.append(BlockSample.of(np.array(means, float), places.shape[1], rows))
    is_banded = law.bands[0] >= len(blocks)
    signal = signal_noise(
        samples, blocks, shares, law.noise_weights.sum(), is_banded, between_batches
    )
    if are_independent:
        return signal
    return signal._replace(noise=signal.noise._replace(data=signal.noise.data._replace(high=1.0)))


def _blocks(recording: Recording, ids: np.ndarray, count: int) -> tuple[Blocks, bool]:
    """At most about `count` blocks, and whether they outlast the probes' correlation."""
    values, rows = recording.history.read(ids)
    rows = merged(rows, recording.repeat_groups())
    by_episode, length, outlast = cutting.has_episodes(rows), -(-len(ids) // count), True
    if not by_episode and np.isfinite(values).all():
        shortest, outlast = cutting.outlasting_length(rows, values)
        length = max(length, shortest if outlast else len(ids) // cutting.FEWEST)
    return cutting.cut(rows, max(length, 2), by_episode=by_episode), outlast


def _draw(
    members: np.ndarray, shares: np.ndarray, batches: int, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Batches [batches, size] of a block's rows, and the number that they are drawn from."""
    chances = shares[members]
    if chances.max() > 1.2 * chances.min():
        return rng.choice(members, (batches, size), p=chances / chances.sum()), np.inf
    # Without replacement, a small block is read whole, and its mean has no error at all.
    batches = min(batches, len(members))
    shape = batches, min(size, len(members) // batches)
    return rng.choice(members, shape, replace=False), len(members)


def _importance_weights(sampler: Any, law: Law) -> np.ndarray | None:
    """An update weighs its rows, so its noise is that of the weighted gradients."""
    if not sampler.takes_priorities:
        return None
    weights = law.shares**-sampler.current_beta
    return weights / (law.shares @ weights)


class _Sketch:
    """Folds a long vector onto a short one, with fixed random signs."""

    def __init__(self) -> None:
        self._signs = np.zeros(0, np.int8)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if len(values) <= 2 * _SKETCH:
            return values
        if len(self._signs) != len(values):
            self._signs = (
                2 * np.random.default_rng(0).integers(2, size=len(values), dtype=np.int8) - 1
            )
        signed, whole = values * self._signs, len(values) - len(values) % _SKETCH
        folded = signed[:whole].reshape(-1, _SKETCH).sum(axis=0)
        folded[: len(values) - whole] += signed[whole:]
        return folded
