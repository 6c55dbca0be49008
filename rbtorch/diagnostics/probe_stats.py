"""The results that a monitor gives for one probe."""

import math
from dataclasses import dataclass
from typing import Any

from rbtorch.diagnostics.estimators.intervals import Interval, bounds, number


@dataclass(frozen=True, kw_only=True)
class ProbeStats:
    """The monitor's results for one signal. Intervals are 95%, and NaN means "not computable".

    `worth` is the effective batch size to use, and is there whenever a batch has been drawn and the
    signal varies. The values from `effective_batch_size` on check the theory, and need stationary
    data: unless `status` is "ok" they are provisional, and the `*_is_trusted` flags tell which
    hold.

    Args:
        status: "ok", "non_finite", "constant", "sequences", "prioritized", "filling", "drifting",
            "too_short" or "mismatch".
        reason: Explains any other status than "ok".
        batch_size: The size of the batches that were drawn.
        worth: The current effective batch size, whether or not the data is stationary.
        worth_interval: Its interval.
        data_noise: The share of a batch's variance that only more data can lower, not a larger
            batch.
        distinct_envs: The number of environments, counting once those that repeat each other.
        envs_move_together: Whether the environments share shocks or changes of policy, which widens
            `worth_interval`.
        sequence_length: For batches of sequences, the steps in each after the burn-in; otherwise 0.
        worth_by_shape: For sequences, `(count, length, worth)` for the shape in use and for some
            others.
        effective_batch_size: The effective batch size on stationary data, measured from the batches
            that were drawn.
        effective_batch_size_interval: Its interval.
        predicted_effective_batch_size: The same, predicted from the stored data by the theory.
        predicted_effective_batch_size_interval: Its interval.
        correlation_time: The signal's integrated correlation time in environment steps; 1 for white
            noise.
        dominant_period: The length in steps of the signal's strongest cycle, if it has one.
        input_autocorrelation: The correlation between successive transitions of an environment.
        batch_autocorrelation: The correlation between the means of successive batches.
        window: How many of the latest transitions these values rest on.
        components: How many of the signal's components vary.
        measurement_is_trusted: Whether the measured `effective_batch_size` is reliable.
        prediction_is_trusted: Whether the predicted one is.
        correlation_is_trusted: Whether `correlation_time` and `dominant_period` are.
    """

    status: str
    reason: str = ""
    batch_size: int = 0
    worth: float = math.nan
    worth_interval: Interval = (math.nan, math.nan)
    data_noise: float = math.nan
    distinct_envs: int = 1
    envs_move_together: bool = False
    sequence_length: int = 0
    worth_by_shape: tuple[tuple[int, int, float], ...] = ()
    effective_batch_size: float = math.nan
    effective_batch_size_interval: Interval = (math.nan, math.nan)
    predicted_effective_batch_size: float = math.nan
    predicted_effective_batch_size_interval: Interval = (math.nan, math.nan)
    correlation_time: float = math.nan
    dominant_period: float = math.nan
    input_autocorrelation: float = math.nan
    batch_autocorrelation: float = math.nan
    window: int = 0
    components: int = 0
    measurement_is_trusted: bool = False
    prediction_is_trusted: bool = False
    correlation_is_trusted: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The values for JSON, with None in place of each that cannot be trusted."""
        measured, predicted = self.measurement_is_trusted, self.prediction_is_trusted
        return {
            "status": self.status,
            "reason": self.reason,
            "batch_size": self.batch_size,
            "worth": number(self.worth),
            "worth_interval": bounds(self.worth_interval),
            "data_noise": number(self.data_noise),
            "distinct_envs": self.distinct_envs,
            "envs_move_together": self.envs_move_together,
            "sequence_length": self.sequence_length,
            "worth_by_shape": [list(shape) for shape in self.worth_by_shape],
            "effective_batch_size": number(self.effective_batch_size, measured),
            "effective_batch_size_interval": bounds(self.effective_batch_size_interval, measured),
            "predicted_effective_batch_size": number(
                self.predicted_effective_batch_size, predicted
            ),
            "predicted_effective_batch_size_interval": bounds(
                self.predicted_effective_batch_size_interval, predicted
            ),
            "correlation_time": number(self.correlation_time, self.correlation_is_trusted),
            "dominant_period": number(self.dominant_period, self.correlation_is_trusted),
            "input_autocorrelation": number(self.input_autocorrelation),
            "batch_autocorrelation": number(self.batch_autocorrelation, measured),
            "window": self.window,
            "components": self.components,
        }
