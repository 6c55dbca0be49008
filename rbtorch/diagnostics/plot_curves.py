"""The monitor's measurements as points for plots, each beside its prediction."""

import numpy as np

from rbtorch import theory
from rbtorch.diagnostics.estimators.autocorrelation import spectrum
from rbtorch.diagnostics.estimators.intervals import Curve, curve
from rbtorch.diagnostics.estimators.lag_grid import LAGS, fade
from rbtorch.diagnostics.prediction import Predictor
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import TheoryCheck

Curves = dict[str, Curve | None]

_SPECTRAL_BANDS = 200
_HISTOGRAM_BINS = 60
_PAIRS = 2**17
_AGE_BANDS = 2**16


def probe_curves(
    analysis: TheoryCheck, predictor: Predictor, recording: Recording
) -> dict[str, Curves]:
    """Autocorrelations and spectra of the input and of batch means. Untrusted ones are None."""
    correlations: Curves = dict.fromkeys(("input", "measured", "predicted"))
    spectra = dict(correlations)
    result = {"autocorrelation": correlations, "spectrum": spectra}
    correlation, stats, buffer = analysis.stream.correlation, analysis.stats, recording.buffer
    if correlation is None or analysis.input_correlation is None:
        return result

    # Batches are correlated for as long as the buffer and the input's memory together.
    reach = len(buffer) / buffer.num_envs + correlation.cutoff
    observed = analysis.inputs.count / buffer.num_envs / 4
    shown = LAGS[max(min(2 * reach, observed), 10) >= LAGS]
    correlations["input"] = curve(shown, correlation.raw[: len(shown)])
    if stats.correlation_is_trusted:
        spectra["input"] = _spectrum_curve(correlation.values, 1)

    steps_between = recording.recent.rows_between / buffer.num_envs
    if steps_between == 0:
        return result
    lags = LAGS[max(2 * reach / steps_between, 10) >= LAGS]
    taper = fade(LAGS, max(reach / steps_between, 1))

    def add(kind: str, values: np.ndarray, effective_batch_size: float) -> None:
        correlations[kind] = curve(lags[: len(values)] * steps_between, values)
        if len(values) == len(lags):
            tapered = np.pad(values, (0, len(LAGS) - len(values))) * taper
            spectra[kind] = _spectrum_curve(tapered / effective_batch_size, steps_between)

    if stats.measurement_is_trusted:
        covariance, _ = analysis.outputs.autocovariance(analysis.inputs.scales())
        measured = analysis.batch_correlation(covariance[: len(lags)])
        add("measured", measured, analysis.measured.value)
    if stats.prediction_is_trusted:
        size = analysis.predicted.value
        covariance = predictor.between_batches(analysis.input_correlation, lags[1:])
        add("predicted", np.concatenate([[1], covariance * size]), size)
    return result


def _spectrum_curve(values: np.ndarray, steps_between: float) -> Curve | None:
    """The spectrum of a series with one value every `steps_between` steps, in log-wide bands."""
    frequencies, power = spectrum(values)
    edges = np.unique(np.geomspace(1, len(power), _SPECTRAL_BANDS).round().astype(int))
    widths = np.diff(edges)
    frequencies = np.add.reduceat(frequencies, edges[:-1]) / widths / steps_between
    power = np.add.reduceat(power, edges[:-1]) / widths * steps_between
    # An estimate can dip below 0 where there is next to no power.
    shown = (power > 0) & (frequencies <= 0.5)
    return curve(frequencies[shown], power[shown]) if shown.any() else None


def buffer_curves(recording: Recording, predictor: Predictor) -> dict:
    """The distributions of age, of reuse, and of time differences between successive batches."""
    recent, buffer = recording.recent, recording.buffer
    differences: dict = {"lag": 1, "measured": None, "predicted": None}
    result: dict = {"ages": None, "uses": None, "time_differences": differences}
    if len(recent):
        result["ages"] = _density(recent.ages(), 0, len(buffer))
    uses = np.trim_zeros(recording.reuse.histogram, "b")
    if len(uses):
        result["uses"] = _density(np.arange(len(uses)), 0, len(uses), uses / uses.sum())
    if len(recent) < 2:
        return result

    # Both curves need one range, which also takes in the wait between bursts.
    gap = round(recent.rows_between)
    start, stop = 1 - len(buffer), len(buffer) + int(np.diff(recent.written).max())
    differences["measured"] = _density(recent.time_differences(1, _PAIRS), start, stop)
    has_one_fill = recent.written[0] - recording.first_id >= 0.9 * len(buffer)
    is_independent = buffer.sampler.ignores_data and buffer.sampler.independent_batches
    if has_one_fill and is_independent and (ages := predictor.ages()):
        values, chances = _time_differences(ages)
        differences["predicted"] = _density(values + gap, start, stop, chances)
    return result


def _time_differences(ages: theory.AgeDistribution) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 4 on bands of age: for a million single rows it would take 50 MB."""
    band = -(-ages.size // _AGE_BANDS)
    shares = np.add.reduceat(ages.shares(), np.arange(0, ages.size, band))
    banded = theory.AgeDistribution(theory.Draws(0, len(shares), 1, probabilities=shares))
    values, chances = theory.time_difference_distribution(ages=banded)
    return values * band, chances


def _density(values: np.ndarray, start: int, stop: int, chances: np.ndarray | None = None) -> Curve:
    """The chance of each whole number from `start` to `stop - 1`, averaged over equal bins."""
    width = -(-(stop - start) // _HISTOGRAM_BINS)
    firsts = np.arange(start, stop, width)
    widths = np.minimum(width, stop - firsts)
    totals = np.bincount((values - start) // width, chances, minlength=len(firsts))
    return curve(firsts + (widths - 1) / 2, totals / totals.sum() / widths)
