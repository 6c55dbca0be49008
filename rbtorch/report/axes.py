"""An axis of a plot: its range, its ticks, and where a value falls on it."""

import math

import numpy as np
from numpy.typing import ArrayLike

#: The share of the data's range that is left free at each end.
_MARGIN = 0.05
_MOST_GAPS = 6
#: Values are cut off here, so that the length of a range cannot overflow.
_LARGEST = 1e300


class Axis:
    """Takes in all the finite `values`, or with `log` the positive ones."""

    def __init__(self, values: np.ndarray, *, log: bool) -> None:
        self._log = log
        shown = self._scaled(values[np.isfinite(values) & (values > 0 if log else True)])
        low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 0.0)
        if high - low <= 1e-12 * abs(high) + 1 / _LARGEST:
            spread = _MARGIN * (abs(high) if abs(high) > 1 / _LARGEST else 1)
            low, high = low - spread, high + spread
        self._low, self._high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)

    def share(self, values: ArrayLike) -> np.ndarray:
        """How far along the axis each value is, from 0 to 1."""
        return np.clip((self._scaled(values) - self._low) / (self._high - self._low), 0, 1)

    def ticks(self) -> list[float]:
        low, high = self._low, self._high
        if self._log:
            low, high = max(low, -300), min(high, 300)
            powers = range(math.floor(low), math.ceil(high), math.ceil((high - low) / 7))
            leads = (1, 3) if high - low < math.log10(200) else (1,)
            candidates = [lead * 10.0**power for power in powers for lead in leads]
            return [each for each in candidates if low <= math.log10(each) <= high]
        least = (high - low) / _MOST_GAPS
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(each * unit for each in (1, 2, 2.5, 5, 10, 20) if each * unit >= least)
        return [each * step for each in range(math.ceil(low / step), math.floor(high / step) + 1)]

    def _scaled(self, values: ArrayLike) -> np.ndarray:
        if self._log:
            return np.log10(np.clip(values, 1 / _LARGEST, _LARGEST))
        return np.clip(values, -_LARGEST, _LARGEST)


def suits_log(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and 0 < known.min() < known.max() / 10)


def tick_label(value: float) -> str:
    if value and not 1e-3 <= abs(value) < 1e9:
        text = np.format_float_scientific(value, precision=6, trim="-", exp_digits=1)
    elif abs(value) >= 1e6:
        text = f"{value / 1e6:.7g}M"
    else:
        text = f"{value / 1e3:.7g}k" if abs(value) >= 1e3 else f"{value:.7g}"
    return text.replace("+", "").replace(".e", "e").replace("-", "−")
