"""Each probe's worth: from the theory where that holds, and from differences everywhere else."""

import math
from dataclasses import replace

import numpy as np

from rbtorch.diagnostics.batch_law import batch_law
from rbtorch.diagnostics.estimators.blocks import Rows
from rbtorch.diagnostics.estimators.dependence import merged, move_together
from rbtorch.diagnostics.estimators.intervals import Estimate
from rbtorch.diagnostics.estimators.sequences import SequenceMeans
from rbtorch.diagnostics.estimators.worth import Law, Noise, batch_noise
from rbtorch.diagnostics.probe_stats import ProbeStats
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import TheoryCheck

# Over this many, a drift that is too mild to be noticed hardly shows within one buffer.
_AMPLE_BUFFER_LENGTHS = 4
_BATCHES_CHECKED, _BEYOND_CHANCE = 128, 1.6
_ROWS_FOR_SEQUENCES = 2**15


def with_worth(
    recording: Recording, checks: dict[str, TheoryCheck], groups: np.ndarray | None
) -> dict[str, ProbeStats]:
    """`groups` are those of `Recording.repeat_groups`."""
    stats = {name: check.stats for name, check in checks.items()}
    if not len(recording.recent) or not len(recording.buffer):
        return stats
    ids, law = batch_law(recording)
    reach, streams = recording.buffer.written - ids[-len(law.shares)], recording.streams()
    distinct = (
        np.arange(recording.buffer.num_envs)
        if groups is None
        else np.unique(groups, return_index=True)[1]
    )
    history = None
    for name, check in checks.items():
        columns, shapes = recording.columns[name], ()
        together = streams is not None and move_together(
            streams[0][:, distinct, columns], streams[1][:, distinct]
        )
        worth, sampling = check.steady_worth, law.noise_weights.sum()
        if together and not check.stats.measurement_is_trusted:
            worth = None
        if worth is None or not check.is_long:
            values, rows = history = history or recording.history.read(ids)
            noise = batch_noise(values[:, columns], merged(rows, groups), law)
            if together:
                noise = _allowing_for_shocks(noise, values[:, columns], rows, law)
            if recording.sequences:
                noise, shapes = _of_sequences(noise, recording, columns, ids, law)
            elif law.is_assumed:
                noise = _checked_against_batches(noise, recording, name)
            is_ample = check.inputs.count >= _AMPLE_BUFFER_LENGTHS * reach
            worth, sampling = _the_better(worth, noise.worth, is_ample), noise.sampling
        stats[name] = replace(
            check.stats,
            worth=worth.value,
            worth_interval=worth.interval,
            data_noise=float(np.clip((1 - sampling * worth.value) / max(1 - sampling, 1e-9), 0, 1)),
            distinct_envs=len(distinct),
            envs_move_together=together,
            sequence_length=recording.sequences.trained if recording.sequences else 0,
            worth_by_shape=shapes,
        )
    return stats


def _allowing_for_shocks(noise: Noise, values: np.ndarray, rows: Rows, law: Law) -> Noise:
    """What environments share is drift if the policy caused it, and noise if chance did.

    One run cannot tell which, so the interval reaches to the noise of all of them as one stream.
    """
    as_one = merged(rows, np.zeros(rows.envs.max() + 1, int))
    # Episodes can serve as blocks only if the environments end them together.
    if (np.diff(as_one.episodes.astype(int)) > 0).any():
        as_one = as_one._replace(episodes=np.zeros_like(as_one.episodes))
    high = np.fmax(noise.data.high, batch_noise(values, as_one, law).data.high)
    return noise._replace(data=noise.data._replace(high=float(high)))


def _of_sequences(
    noise: Noise, recording: Recording, columns: slice, ids: np.ndarray, law: Law
) -> tuple[Noise, tuple]:
    """The noise of a batch of sequences, and the worth of other counts and lengths."""
    layout, count, ids = recording.sequences, recording.recent.batch_size, ids[-len(law.shares) :]
    assert layout is not None
    some = recording.history.whole_streams(ids[0], ids[-1] + 1, _ROWS_FOR_SEQUENCES)
    values, rows = recording.history.read(some)
    if math.isnan(noise.sampling) or not np.isfinite(values[:, columns]).all():
        return Noise(), ()
    shares, drawn = np.interp(some, ids, law.shares), np.isin(some, recording.latest_draws(1024))
    means = SequenceMeans(values[:, columns], rows, shares, drawn, layout)

    def noise_of(count: int, length: int) -> Noise:
        return Noise(variances[length] / count, noise.data, 2 * math.sqrt(length / len(some)))

    length = layout.trained
    shorter = max(length // 4, 1)
    variances = {each: means.relative_variance(each) for each in (length, shorter, 4 * length)}
    shapes = [(count, length), (4 * count, shorter), (4 * count, length), (count, 4 * length)]
    table = [(*shape, noise_of(*shape).worth.value) for shape in dict.fromkeys(shapes)]
    return noise_of(count, length), tuple(each for each in table if math.isfinite(each[2]))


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
