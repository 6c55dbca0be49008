"""Measured against predicted for one probe, and the rules for when either can be trusted."""

import math

import numpy as np

from rbtorch.diagnostics.estimators.autocorrelation import Correlation
from rbtorch.diagnostics.estimators.intervals import Estimate, effective_size, margin
from rbtorch.diagnostics.estimators.moments import BINS_PER_SEGMENT, COUNT, SQUARES, Window
from rbtorch.diagnostics.estimators.steady_part import SteadyPart
from rbtorch.diagnostics.probe_stats import ProbeStats
from rbtorch.diagnostics.recording import Recording

#: `C_Y` has a tail as long as the buffer, which a window of fewer buffer lengths would lose.
MIN_BUFFER_LENGTHS = 20
DEFAULT_BATCH_SIZE = 32

_GROUPS = 16
_MIN_BATCHES = 50
_TOLERATED_MISMATCH = 1.15
# When several apply, the status is the first.
_STATUSES = (
    "non_finite",
    "constant",
    "sequences",
    "prioritized",
    "drifting",
    "filling",
    "too_short",
    "mismatch",
)


class TheoryCheck:
    """One probe of a recording, as it stands. `weights` come from `Predictor.variance_weights`."""

    def __init__(
        self, recording: Recording, name: str, weights: np.ndarray | None, has_copies: bool
    ) -> None:
        self._has_copies, self._has_sequences = has_copies, recording.sequences is not None
        self._buffer = buffer = recording.buffer
        self._batch_size = recording.recent.batch_size
        self._wanted_rows = MIN_BUFFER_LENGTHS * buffer.capacity
        series = recording.inputs[name]

        # Batches drawn while the buffer filled are more correlated, so the window leaves them out.
        settled_at = max(buffer.capacity - 1, recording.first_batch_at or 0)
        first_segment = series.segments_until(settled_at)
        settled_rows = series.end - first_segment * BINS_PER_SEGMENT * series.bin_width
        has_settled = settled_rows >= max(self._wanted_rows, series.end // 4)
        self.stream = SteadyPart(
            series,
            self._batch_size or DEFAULT_BATCH_SIZE,
            first_segment if has_settled else 0,
            self._wanted_rows if has_settled else 0,
        )
        self.inputs = self.stream.window
        self.outputs = Window(recording.outputs[name], self.inputs.first_segment)
        self.is_long = has_settled and self.inputs.count >= self._wanted_rows
        self._is_steady = self.stream.status == "ok"

        self.measured = self.predicted = Estimate()
        #: All stored rows, if the prediction rests on fewer.
        self._stored: Window | None = None
        #: The `C_Z` behind the prediction, on the grid of lags.
        self.input_correlation: np.ndarray | None = None
        if correlation := self.stream.correlation:
            self.input_correlation = correlation.raw if self.is_long else correlation.values
            if self.outputs.count > 1:
                self.measured = self._measure(correlation.variance_of_mean)
            if weights is not None:
                self.predicted = correlation.effective_batch_size(weights, every_lag=self.is_long)
                if self.inputs.count < len(buffer):
                    oldest = series.end - len(buffer)
                    self._stored = Window(series, series.segments_until(oldest + 1) - 1)
                    if self._is_steady:  # Otherwise it is not trusted, however wide.
                        self.predicted = self._widened(self._stored, weights)
        self.stats = self._stats()

    @property
    def steady_worth(self) -> Estimate | None:
        """What a batch is worth, if the stream has been steady since its oldest stored row."""
        if self.stats.prediction_is_trusted and self._stored is None:
            return self.predicted
        return self.measured if self.stats.measurement_is_trusted else None

    def _widened(self, stored: Window, weights: np.ndarray) -> Estimate:
        """The prediction, with an interval that takes in what all stored rows predict."""
        if not stored.is_finite:
            return Estimate()
        other = Correlation(stored, self._batch_size).effective_batch_size(weights)
        value, low, high = self.predicted
        return Estimate(value, min(other.low, low), max(other.high, high))

    def _measure(self, variance_of_mean: float) -> Estimate:
        """`C_Z(0) / C_Y(0)`, with each variance given back what subtracting its mean took."""
        scales = self.inputs.scales()
        input_errors = _errors_of_variance(self.inputs, self.inputs.groups(_GROUPS))
        output_errors = _errors_of_variance(self.outputs, self.outputs.groups(_GROUPS))
        ratios = self.outputs.variance * scales
        errors = output_errors @ scales - input_errors @ (
            ratios * scales * np.count_nonzero(scales)
        )
        variance = (ratios.sum() + variance_of_mean) / (1 + variance_of_mean)
        return effective_size(variance, margin(errors))

    def batch_correlation(self, covariance: np.ndarray) -> np.ndarray:
        """Covariances of batch means, weighted by the input's scales, as correlations."""
        assert self.stream.correlation is not None
        variance_of_mean = self.stream.correlation.variance_of_mean
        return (covariance + variance_of_mean) / (1 + variance_of_mean) * self.measured.value

    def _has_enough_batches(self) -> bool:
        """Whether batches were drawn throughout enough buffer lengths."""
        drawn = np.flatnonzero(self.outputs.moments[:, COUNT, 0])
        if not self.is_long or self.outputs.count < _MIN_BATCHES or len(drawn) < _GROUPS:
            return False
        spanned = (drawn[-1] - drawn[0] + 1) * self.outputs.series.bin_width
        return bool(spanned >= self._wanted_rows)

    def _stats(self) -> ProbeStats:
        stream, measured, predicted = self.stream, self.measured, self.predicted
        trust_measured = self._is_steady and self._has_enough_batches() and measured.is_precise
        trust_predicted = self._is_steady and predicted.is_precise
        faults = self._faults(trust_measured, trust_predicted)
        if self._has_sequences:
            trust_measured = trust_predicted = False
            faults = {k: why for k, why in faults.items() if k in ("non_finite", "constant")} or {
                "sequences": "The batches hold sequences, and this check is for single transitions."
            }
        elif self._has_copies:
            trust_predicted = False
            faults["mismatch"] = (
                "Some environments repeat each other, and the prediction needs independent "
                "environments."
            )
        elif not faults and not _agree(measured, predicted):
            trust_predicted = False
            faults["mismatch"] = (
                "The prediction disagrees with the batches drawn, so one of its assumptions "
                "fails: a steady input, independent environments, one batch size, or ages as "
                "the sampler states them."
            )
        statuses = [status for status in _STATUSES if status in faults]

        correlation = stream.correlation
        batch_autocorrelation = math.nan
        if math.isfinite(measured.value):
            covariance = self.outputs.neighbour_covariance() @ self.inputs.scales()
            batch_autocorrelation = float(self.batch_correlation(covariance))
        return ProbeStats(
            status=statuses[0] if statuses else "ok",
            reason=" ".join(faults[status] for status in statuses),
            batch_size=self._batch_size,
            effective_batch_size=measured.value,
            effective_batch_size_interval=measured.interval,
            predicted_effective_batch_size=predicted.value,
            predicted_effective_batch_size_interval=predicted.interval,
            correlation_time=correlation.time.value if correlation else math.nan,
            dominant_period=correlation.dominant_period() if correlation else math.nan,
            input_autocorrelation=float(correlation.raw[1]) if correlation else math.nan,
            batch_autocorrelation=batch_autocorrelation,
            window=self.inputs.count,
            components=int(self.inputs.varies.sum()),
            measurement_is_trusted=trust_measured,
            prediction_is_trusted=trust_predicted,
            correlation_is_trusted=stream.status == "ok",
        )

    def _faults(self, trust_measured: bool, trust_predicted: bool) -> dict[str, str]:
        """A sentence for each status that applies."""
        buffer, stream = self._buffer, self.stream
        if stream.status in ("non_finite", "constant"):
            return {stream.status: stream.reason}
        faults = {} if self._is_steady else {stream.status: stream.reason}
        if not buffer.sampler.ignores_data:
            faults["prioritized"] = (
                "The sampler's choice depends on the data, so no formula applies."
            )
        elif self._stored and not self._stored.is_finite:
            faults["non_finite"] = "Older transitions, which are still stored, are NaN or infinite."
        elif self._stored and not trust_predicted:
            faults.setdefault(
                "drifting",
                f"Only the last {self.inputs.count:,} stored transitions are steady, and the "
                "older ones differ too much for a prediction.",
            )
        needed = (
            f"Measuring takes batches drawn over {self._wanted_rows:,} steady transitions "
            f"({MIN_BUFFER_LENGTHS} times the capacity) after the buffer is full."
        )
        if len(buffer) < buffer.capacity:
            held = f"The buffer holds {len(buffer):,} of {buffer.capacity:,} transitions"
            if trust_predicted:
                held += ", and the prediction is for that fill"
                if self._stored:
                    held += f" if all were like the last {self.inputs.count:,}, which are steady"
            faults["filling"] = f"{held}. {needed}"
        elif not self.is_long and stream.drifted_earlier and self._had_time():
            faults.setdefault(
                "drifting", f"Only the last {self.inputs.count:,} transitions are steady. {needed}"
            )
        elif not self._has_enough_batches():
            faults.setdefault("too_short", needed)
        elif not trust_measured or (buffer.sampler.ignores_data and not trust_predicted):
            faults = faults or {"too_short": "The estimate is still uncertain by a factor of two."}
        return faults

    def _had_time(self) -> bool:
        """Whether the run would have been long enough, had it been steady throughout."""
        return self.inputs.series.end >= self._wanted_rows + self._buffer.capacity


def _errors_of_variance(window: Window, groups: np.ndarray) -> np.ndarray:
    """Each group's share [groups, components] in the error of the window's variances."""
    return (groups[:, SQUARES] - groups[:, COUNT] * window.variance) / window.count


def _agree(first: Estimate, second: Estimate) -> bool:
    margins = math.hypot(math.log(first.high / first.value), math.log(second.high / second.value))
    return abs(math.log(first.value / second.value)) <= margins + math.log(_TOLERATED_MISMATCH)
