"""From a stream's autocorrelation to the capacity at which a batch is worth 90% of its size."""

import math
import re
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any, Self

import numpy as np

from rbtorch import samplers
from rbtorch.diagnostics.estimators.autocorrelation import MIN_CORRELATION_TIMES, Correlation
from rbtorch.diagnostics.estimators.lag_grid import AREA, LAGS, to_dense
from rbtorch.diagnostics.estimators.steady_part import SteadyPart
from rbtorch.theory.covariance import variance_weights

TARGET_SHARE = 0.9
_TABLE_CAPACITIES = (100, 1_000, 10_000, 100_000, 1_000_000)
_OBSERVATIONS = re.compile(r"(obs|observations?|states?)($|[^a-z])", re.IGNORECASE)
_LARGEST_CAPACITY = 1e12
#: An oscillating signal needs this many rows for each step of its memory, up to a limit.
_ROWS_PER_STEP_OF_MEMORY, _ROWS_FOR_ANY_FAST_CYCLE = 300, 3000


@dataclass(frozen=True)
class Evidence:
    """What advice needs to know of one signal. A run folder keeps it, for advice given later."""

    status: str
    reason: str
    rows: int
    time: float | None = None
    time_interval: list[float] | None = None
    dominant_period: float | None = None
    #: The autocorrelation on the grid of lags, up to its last value that is not 0.
    values: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, stream: SteadyPart) -> Self:
        correlation, rows = stream.correlation, stream.window.count
        if correlation is not None and (reason := _too_short_for_swings(correlation, stream)):
            return cls("too_short", reason, rows)
        if stream.status != "ok" or correlation is None:
            return cls(stream.status, stream.reason, rows)
        period = correlation.dominant_period()
        return cls(
            stream.status,
            stream.reason,
            rows,
            correlation.time.value,
            list(correlation.time.interval),
            period if math.isfinite(period) else None,
            np.trim_zeros(correlation.values, "b").tolist(),
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        evidence = cls(**stored)
        if evidence.status == "ok" and not (
            evidence.values and np.isfinite(evidence.autocorrelation()).all()
        ):
            raise ValueError("an autocorrelation is empty or not finite")
        return evidence

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def autocorrelation(self) -> np.ndarray:
        return to_dense(np.pad(np.array(self.values, float), (0, len(LAGS) - len(self.values))))


def _too_short_for_swings(correlation: Correlation, stream: SteadyPart) -> str:
    """Why a signal that swings to and fro cannot be judged yet; empty if it can.

    Its positive and negative correlations cancel. So in a short stream the correlation time looks
    short enough to trust, while a slower part, such as a pendulum's energy, hides under the swings.
    """
    # Nothing cancels in the squares. Under an exponential decay they sum to half the time.
    memory, rows = float(AREA @ correlation.values**2), correlation.rows
    period = correlation.dominant_period()
    needed = _ROWS_PER_STEP_OF_MEMORY * (memory - 1)
    if math.isfinite(period):
        needed = min(needed, max(MIN_CORRELATION_TIMES * period, _ROWS_FOR_ANY_FAST_CYCLE))
    if stream.status == "drifting":  # A trend stays correlated, where a swing turns round.
        is_brief = stream.window.series.end < _ROWS_FOR_ANY_FAST_CYCLE
        swings = is_brief and correlation.raw[rows / 4 > LAGS].min() < 0
    else:
        swings = correlation.time.value < 1.5 * memory
    if not (swings and rows < needed):
        return ""
    cycle = f"oscillates with a period of about {_rounded(period)} steps"
    return (
        f"{rows:,} transitions are too few to tell how long the correlation lasts: the signal "
        f"{cycle if math.isfinite(period) else 'swings slowly'}, which can hide a longer "
        f"correlation. It takes about {round(max(needed, 2 * rows), -2):,.0f} transitions or more."
    )


def oscillates(time: float | None, period: float | None) -> bool:
    """Whether a cycle cancels so much of the correlation that its time would mislead."""
    return time is not None and period is not None and time < max(1, period / 4)


@dataclass(frozen=True, kw_only=True)
class Advice:
    """How the effective batch size of one signal depends on the capacity and the sampler.

    Unless `status` is "ok", the values are None and the table is empty.

    Args:
        signal: The signal's name.
        status: "ok", "too_short", "drifting", "constant" or "non_finite".
        reason: Why there is no advice. With "ok", it is empty or holds a caveat.
        batch_size: The batch size that the advice is for.
        num_envs: The number of environments in the source.
        steps: The number of transitions that the advice rests on.
        correlation_time: The integrated correlation time, in environment steps.
        correlation_time_interval: Its 95% interval.
        dominant_period: The length in steps of the signal's strongest cycle, if it has one.
        capacity: The smallest capacity from which on uniform sampling gives an effective batch size
            of 90% of `batch_size`.
        capacity_interval: Its interval.
        effective_batch_size: The effective batch size at that capacity.
        table: Entries with the keys capacity, sampler, effective_batch_size and mean_age.
        signals: The status, correlation time, dominant period and capacity of each of the source's
            signals.
    """

    signal: str
    status: str
    reason: str
    batch_size: int
    num_envs: int
    steps: int
    correlation_time: float | None = None
    correlation_time_interval: list[float] | None = None
    dominant_period: float | None = None
    capacity: int | None = None
    capacity_interval: list[int] | None = None
    effective_batch_size: float | None = None
    table: list[dict[str, Any]] = field(default_factory=list)
    signals: dict[str, dict[str, Any]]

    @property
    def message(self) -> str:
        """The advice as a paragraph."""
        if self.capacity is None or self.correlation_time is None:
            return f"No capacity can be advised for {self.signal}. {self.reason}"
        worth = (
            f"From a capacity of {self.capacity:,} on, a uniform batch of {self.batch_size} has an "
            f"effective size of at least {TARGET_SHARE:.0%} of {self.batch_size}."
        )
        if self.batch_size == 1:
            worth = "A batch of one transition has an effective size of 1 at any capacity."
        found = f"The correlation time of {self.signal} is {_rounded(self.correlation_time)} steps."
        if self.dominant_period and oscillates(self.correlation_time, self.dominant_period):
            found = (
                f"The signal {self.signal} oscillates with a period of about "
                f"{_rounded(self.dominant_period)} steps. Its swings cancel in a long average, so "
                "it has a short correlation time however alike neighbouring steps are."
            )
        return (
            f"{found} {worth} "
            "That is a fact about the variance of a batch mean. It promises no better learning: "
            "an agent may do best with a much larger or a much smaller buffer, so try several. "
            f"{self.reason}"
        ).rstrip()

    def to_dict(self) -> dict[str, Any]:
        """The fields and the message, for JSON."""
        return asdict(self) | {"message": self.message}


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}"


def advice_from(
    evidence: dict[str, Evidence], batch_size: int, num_envs: int, signal: str | None = None
) -> Advice:
    """Advice for `signal`; by default for the observations, or else for the slowest signal."""
    if signal is not None and signal not in evidence:
        raise ValueError(f"there is no signal {signal!r}: choose from {', '.join(evidence)}")
    found = {
        name: _smallest_capacity(each.autocorrelation(), batch_size, num_envs)
        for name, each in evidence.items()
        if each.status == "ok"
    }
    signal = _default_signal(evidence, found) if signal is None else signal
    chosen = evidence[signal]
    figures: dict[str, Any] = {}
    if chosen.time is not None and chosen.time_interval is not None:
        capacity, effective_batch_size = found[signal]
        # Each step of correlation time asks for this many rows, as 1/K_eff ≈ 1/K + (τ - 1)/N.
        rows_per_step = batch_size * TARGET_SHARE / (1 - TARGET_SHARE) if batch_size > 1 else 0
        ends = [capacity + rows_per_step * (end - chosen.time) for end in chosen.time_interval]
        figures = {
            "correlation_time": chosen.time,
            "correlation_time_interval": chosen.time_interval,
            "dominant_period": chosen.dominant_period,
            "capacity": capacity,
            "capacity_interval": [max(round(end), batch_size, num_envs) for end in ends],
            "effective_batch_size": effective_batch_size,
            "table": _table(chosen.autocorrelation(), batch_size, num_envs, capacity),
        }
    return Advice(
        signal=signal,
        status=chosen.status,
        reason=chosen.reason,
        batch_size=batch_size,
        num_envs=num_envs,
        steps=chosen.rows,
        signals={
            name: {
                "status": each.status,
                "correlation_time": each.time,
                "dominant_period": each.dominant_period,
                "capacity": found[name][0] if name in found else None,
            }
            for name, each in evidence.items()
        },
        **figures,
    )


def _default_signal(evidence: dict[str, Evidence], found: dict[str, tuple[int, float]]) -> str:
    varying = [name for name, each in evidence.items() if each.status != "constant"]
    if observations := [name for name in varying if _OBSERVATIONS.match(name)]:
        varying = observations
    rows = max(each.rows for each in evidence.values())

    def slowness(name: str) -> float:
        # A correlation that outlasts the data is the slowest of all. A drift may be a mere clock.
        outlasts = evidence[name].status == "too_short" and evidence[name].rows == rows
        return found[name][0] if name in found else math.inf if outlasts else 0

    return max(varying or evidence, key=slowness)


def _smallest_capacity(
    correlation: np.ndarray, batch_size: int, num_envs: int
) -> tuple[int, float]:
    """The capacity from which on uniform sampling meets the target, and `K_eff` there.

    With a cycle in the signal `K_eff` does not rise steadily, so a search could stop at a lucky
    dip. Running sums give `theory.effective_batch_size` at thousands of capacities at once.
    """
    smallest = max(batch_size, num_envs)
    capacities = np.unique(np.geomspace(smallest, _LARGEST_CAPACITY, 10_000).round())
    longest = np.minimum((capacities - 1) // num_envs, len(correlation) - 1).astype(int)
    area = np.cumsum(correlation)[longest] - correlation[0]
    moment = np.cumsum(correlation * np.arange(len(correlation)))[longest] * num_envs
    between = (capacities + 2 * (capacities * area - moment)) / capacities**2
    drawn = (capacities - batch_size) / (batch_size * np.maximum(capacities - 1, 1))
    variances = between + drawn * (1 - between)
    first = np.flatnonzero(variances * batch_size * TARGET_SHARE > 1).max(initial=-1) + 1
    return int(capacities[first]), float(1 / max(variances[first], 1e-12))


def _table(
    correlation: np.ndarray, batch_size: int, num_envs: int, advised: int
) -> list[dict[str, Any]]:
    table = []
    for capacity in sorted({*_TABLE_CAPACITIES, advised}):
        if not max(batch_size, num_envs) <= capacity <= 4 * _TABLE_CAPACITIES[-1]:
            continue
        length = 1 << len(correlation).bit_length()  # Rounded up, so that runs share the weights.
        for name, (weights, mean_age) in _weights(capacity, batch_size, num_envs, length).items():
            variance = float(weights[: len(correlation)] @ correlation)
            table.append(
                {
                    "capacity": capacity,
                    "sampler": name,
                    # A cycle can cancel so well that the estimated variance is not positive.
                    "effective_batch_size": 1 / variance if variance > 1e-9 else None,
                    "mean_age": mean_age,
                }
            )
    return table


@lru_cache(maxsize=8)
def _weights(
    capacity: int, batch_size: int, num_envs: int, length: int
) -> dict[str, tuple[np.ndarray, float]]:
    """For each sampler, what turns an autocorrelation into a batch's variance, and the mean age."""
    choices = {
        "uniform": samplers.Uniform(),
        "stratified": samplers.Stratified(),
        "combined": samplers.Combined(),
        "recency": samplers.Recency(half_life=capacity / 4),
    }
    weights = {}
    for name, sampler in choices.items():
        ages = sampler.age_distribution(capacity, batch_size)
        assert ages is not None
        weights[name] = variance_weights(ages, num_envs, length), ages.mean_age
    return weights
