"""Each probe's worth: from the theory where that holds, and from differences everywhere else."""

import math
from dataclasses import replace

import numpy as np

from rbtorch.diagnostics.batch_law import batch_law
from rbtorch.diagnostics.estimators.intervals import Estimate
from rbtorch.diagnostics.estimators.worth import Noise, batch_noise
from rbtorch.diagnostics.probe_stats import ProbeStats
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import TheoryCheck

# Over this many, a drift that is too mild to be noticed hardly shows within one buffer.
_AMPLE_BUFFER_LENGTHS = 4
_BATCHES_CHECKED, _BEYOND_CHANCE = 128, 1.6


def with_worth(recording: Recording, checks: dict[str, TheoryCheck]) -> dict[str, ProbeStats]:
    stats = {name: check.stats for name, check in checks.items()}
    if not len(recording.recent) or not len(recording.buffer):
        return stats
    ids, law = batch_law(recording)
    history, reach = None, recording.buffer.written - ids[-len(law.shares)]
    for name, check in checks.items():
        worth, sampling = check.steady_worth, law.noise_weights.sum()
        if worth is None or not check.is_long:
            values, rows = history = history or recording.history.read(ids)
            noise = batch_noise(values[:, recording.columns[name]], rows, law)
            if law.is_assumed:
                noise = _checked_against_batches(noise, recording, name)
            is_ample = check.inputs.count >= _AMPLE_BUFFER_LENGTHS * reach
            worth, sampling = _the_better(worth, noise.worth, is_ample), noise.sampling
        share = float(np.clip((1 - sampling * worth.value) / max(1 - sampling, 1e-9), 0, 1))
        stats[name] = replace(
            check.stats, worth=worth.value, worth_interval=worth.interval, data_noise=share
        )
    return stats


def _checked_against_batches(noise: Noise, recording: Recording, name: str) -> Noise:
    """A sampler that states no law may draw rows that depend on each other, such as neighbours."""
    oldest, size = recording.history.oldest(recording.buffer.written), recording.recent.batch_size
    latest = recording.recent.latest(_BATCHES_CHECKED)
    batches = [ids for ids in latest if len(ids) == size and ids.min() >= oldest]
    if len(batches) < _BATCHES_CHECKED // 4:
        return noise
    values = recording.history.read(np.concatenate(batches))[0][:, recording.columns[name]]
    variance = values.var(axis=0, dtype=float)
    means = values.reshape(len(batches), size, -1).mean(axis=1)[:, variance > 0]
    seen = np.mean(np.diff(means, axis=0) ** 2 / variance[variance > 0]) / 2 if means.size else 0
    is_chance = not seen or 1 / _BEYOND_CHANCE < seen / noise.sampling < _BEYOND_CHANCE
    return noise if is_chance else noise._replace(sampling=min(float(seen), 1))


def _the_better(steady: Estimate | None, by_differences: Estimate, is_ample: bool) -> Estimate:
    """The theory's figure uses a steady stream's whole length, and so is the more precise.

    But a stream may only look steady, so it must agree with the differences, whose interval stays.
    """
    value, low, high = by_differences
    if steady is None or math.isnan(value):
        return steady or by_differences
    # The theory takes any drift for noise, which lowers its figure.
    agrees = (low if is_ample else math.sqrt(value * low)) <= steady.value <= high
    return Estimate(steady.value if agrees else value, low, high)
