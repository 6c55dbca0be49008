"""Learning signals at frozen parameters, where they are a fixed function of a row."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from rbtorch._trees import as_array
from rbtorch.diagnostics.estimators.intervals import (
    SMALLEST_MARGIN,
    Curve,
    Estimate,
    bounds,
    curve,
    margin,
    number,
)
from rbtorch.diagnostics.estimators.moments import Series
from rbtorch.diagnostics.estimators.steady_part import SteadyPart
from rbtorch.diagnostics.gradient_noise import gradient_noise
from rbtorch.diagnostics.probes import Components
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import DEFAULT_BATCH_SIZE
from rbtorch.replay import Batch

Signal = Callable[[Batch], torch.Tensor | None]

_TD_ROWS = 8192
_FEWEST_ROWS_AT_ONCE = 64
_AGE_BANDS, _ROWS_A_BAND = 8, 128
_GRADIENTS = 9
_MIN_SHARE_STILL_STORED = 0.75


def td_figures(recording: Recording, td_error: Signal | None, weights: np.ndarray | None) -> dict:
    """The TD error's correlation along the newest rows, and the `K_eff` that it predicts.

    It cannot be measured from batches: that would take parameters frozen for 20 buffer lengths.
    """
    status, size, time = None, Estimate(), None
    series = _td_series(recording, td_error) if td_error and not recording.sequences else None
    if series:
        stream = SteadyPart(series, recording.recent.batch_size or DEFAULT_BATCH_SIZE)
        status = stream.status
        if status == "ok" and stream.correlation:
            time = stream.correlation.time.value
            if weights is not None:
                size = stream.correlation.effective_batch_size(weights)
            if not size.is_precise:
                status = "too_short" if recording.buffer.sampler.ignores_data else "prioritized"
    return {
        "td_status": status,
        "td_effective_batch_size": number(size.value, status == "ok"),
        "td_effective_batch_size_interval": bounds(size.interval, status == "ok"),
        "td_correlation_time": time,
    }


def td_errors(recording: Recording, td_error: Signal | None, ids: np.ndarray) -> np.ndarray | None:
    """The TD error of each of these rows, unless there is none to be had."""
    errors, at_once = [], max(recording.block_rows, _FEWEST_ROWS_AT_ONCE)
    for start in range(0, len(ids), at_once):
        some = ids[start : start + at_once]
        values = td_error(recording.buffer.get(some)) if td_error else None
        if values is None:
            return None
        # A small tensor that is kept would stop the memory of the activations from being reused.
        errors.append(as_array(values).copy())
        del values
        if errors[-1].shape[:1] != some.shape:
            raise ValueError(
                f"td_error must give a value for each of {len(some)} rows, "
                f"not shape {errors[-1].shape}"
            )
    return np.concatenate(errors) if errors else None


def td_sizes(recording: Recording, td_error: Signal | None, ids: np.ndarray) -> np.ndarray | None:
    """Each row's |TD error|; the mean of them if it has several, as with twin critics."""
    errors = td_errors(recording, td_error, ids)
    return None if errors is None else np.abs(errors.reshape(len(ids), -1)).mean(1, dtype=float)


def td_by_age(recording: Recording, td_error: Signal | None) -> Curve | None:
    """The mean |TD error| in equal bands of age."""
    buffer = recording.buffer
    bands = min(_AGE_BANDS, len(buffer))
    ages = np.linspace(
        0, len(buffer) - 1, bands * min(_ROWS_A_BAND, len(buffer) // _AGE_BANDS or 1)
    )
    sizes = td_sizes(recording, td_error, buffer.written - 1 - ages.astype(np.int64))
    if sizes is None or not np.isfinite(sizes).all():
        return None
    return curve(*(each.reshape(bands, -1).mean(axis=1) for each in (ages, sizes)))


def _td_series(recording: Recording, td_error: Signal) -> Series | None:
    buffer = recording.buffer
    first = buffer.written - min(len(buffer), _TD_ROWS)
    signal = td_errors(recording, td_error, np.arange(first, buffer.written))
    if signal is None:
        return None
    components = Components(signal)
    series = Series(len(components), buffer.num_envs)
    envs = buffer.filled_storage().links.envs(np.arange(first, buffer.written))
    series.add(components(signal), np.arange(len(signal)), envs)
    return series


class Gradients:
    """A user's `gradient`, as a function of ids. If it `takes_sequences`, it gets only those."""

    def __init__(self, recording: Recording, gradient: Signal, takes_sequences: bool) -> None:
        self._recording, self._gradient = recording, gradient
        self._takes_sequences = takes_sequences

    def of_rows(self, ids: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray | None:
        if self._takes_sequences:
            batch, trained = self._sequences(ids)
            batch["loss_mask"] = trained & (trained.flip(1).cumsum(1).flip(1) == 1)
        else:
            batch = self._recording.buffer.get(ids)
        if weights is not None:
            batch.weights = batch.weights.new_tensor(weights)
        return self._flat(batch)

    def of_latest_batches(self) -> Iterator[np.ndarray]:
        """Of the last few that were drawn, for as long as most of their rows are still stored."""
        buffer = self._recording.buffer
        for ids in reversed(self._recording.recent.latest(_GRADIENTS)):
            stored = ids[ids >= buffer.written - len(buffer)]
            values = (
                self._of_batch(stored)
                if len(stored) >= _MIN_SHARE_STILL_STORED * len(ids)
                else None
            )
            if values is None:
                break
            yield values.astype(np.float64)

    def _of_batch(self, ids: np.ndarray) -> np.ndarray | None:
        if self._recording.sequences is None:
            return self.of_rows(ids)
        batch, trained = self._sequences(ids)
        if not self._takes_sequences:
            return self.of_rows(as_array(batch.ids)[as_array(trained)])
        batch["loss_mask"] = trained
        return self._flat(batch)

    def _sequences(self, last: np.ndarray) -> tuple[Batch, torch.Tensor]:
        """Those that end at these rows, and the steps in them that are trained on."""
        assert self._recording.sequences is not None
        length, burn_in, _, cross_episodes = self._recording.sequences
        batch = self._recording.buffer.sequences_ending_at(last, length, burn_in, cross_episodes)
        trained = batch.mask.clone()
        trained[:, :burn_in] = False
        return batch, trained

    def _flat(self, batch: Batch) -> np.ndarray | None:
        values = self._gradient(batch)
        return None if values is None else as_array(values).flatten()


def gradient_figures(recording: Recording, gradients: Gradients | None, batches: int) -> dict:
    """The gradient's noise, and the mean cosine between those of successive batches."""
    cosines, steps = [], []
    for first, second in pairwise(gradients.of_latest_batches() if gradients else ()):
        with np.errstate(all="ignore"):
            cosines.append(first @ second / np.sqrt((first @ first) * (second @ second)))
            steps.append((first - second) @ (first - second) / 2)
    of_rows, between_batches = gradients.of_rows if gradients else None, None
    if recording.sequences:
        of_rows, between_batches = (of_rows, float(np.mean(steps))) if steps else (None, None)
    noise = gradient_noise(recording, of_rows, batches, between_batches)
    return _correlation(np.array(cosines)) | noise


def _correlation(cosines: np.ndarray) -> dict[str, Any]:
    estimate = Estimate()
    if len(cosines) >= 3 and np.isfinite(cosines).all():
        mean = cosines.mean()
        # Neighbouring cosines share a gradient, which can as much as double the mean's variance.
        spread = max(np.sqrt(2) * margin((cosines - mean) / len(cosines)), SMALLEST_MARGIN)
        estimate = Estimate(mean, max(mean - spread, -1), min(mean + spread, 1))
    return {
        "gradient_correlation": number(estimate.value),
        "gradient_correlation_interval": bounds(estimate.interval),
    }
