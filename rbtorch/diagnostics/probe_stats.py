"""The figures that a monitor gives for one probe."""

import math
from dataclasses import dataclass
from typing import Any

from rbtorch.diagnostics.estimators.intervals import Interval, bounds, number


@dataclass(frozen=True, kw_only=True)
class ProbeStats:
    """What replay does to one probe. Intervals are 95%, and NaN stands for "not computable".

    `worth` is there whenever a batch has been drawn and the signal varies. The other figures check
    the theory, and need a steady stream: unless `status` is "ok" they are provisional, and `reason`
    says why. Some may be sound all the same, which the `*_is_trusted` flags tell.
    """

    #: ok, non_finite, constant, sequences, prioritized, filling, drifting, too_short or mismatch.
    status: str
    reason: str = ""
    batch_size: int = 0
    #: The number of independent rows that a batch is worth now, on a steady stream or not.
    worth: float = math.nan
    worth_interval: Interval = (math.nan, math.nan)
    #: The share of a batch's noise that a larger batch would leave, and only more data can lower.
    data_noise: float = math.nan
    #: The number of environments, with those that repeat each other counted once.
    distinct_envs: int = 1
    #: Whether the environments share shocks or changes of policy, which widens `worth_interval`.
    envs_move_together: bool = False
    #: For batches of `batch_size` sequences, the steps in each after the burn-in; otherwise 0.
    sequence_length: int = 0
    #: For sequences, `(count, length, worth)` for the shape in use and for some others.
    worth_by_shape: tuple[tuple[int, int, float], ...] = ()
    #: The worth of a batch on a steady stream, from the batches really drawn.
    effective_batch_size: float = math.nan
    effective_batch_size_interval: Interval = (math.nan, math.nan)
    #: The same from theory and the input alone, at the current fill.
    predicted_effective_batch_size: float = math.nan
    predicted_effective_batch_size_interval: Interval = (math.nan, math.nan)
    #: The integrated correlation time of the input, in environment steps; 1 for white noise.
    correlation_time: float = math.nan
    #: The steps in the input's strongest cycle, if it has one.
    dominant_period: float = math.nan
    #: The correlation of successive rows of an environment, and of successive batch means.
    input_autocorrelation: float = math.nan
    batch_autocorrelation: float = math.nan
    #: How many of the latest rows, and how many varying components, the figures rest on.
    window: int = 0
    components: int = 0
    measurement_is_trusted: bool = False
    prediction_is_trusted: bool = False
    correlation_is_trusted: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The figures for JSON, with None in place of each that cannot be trusted."""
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
