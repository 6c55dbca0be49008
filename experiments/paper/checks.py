"""A prediction beside a measurement, and the rule that says whether they agree."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

#: Measurements come as this many nearly independent repeats: runs, or long stretches of one run.
REPEATS = 50
#: About a thousand numbers are compared, so chance alone passes 4 standard errors now and then.
STANDARD_ERRORS = 5


@dataclass
class Check:
    """`predicted`, one number or many, against the mean of `repeats` along their first axis.

    `tolerance` is for exact counts and for limits that a finite run only approaches; it takes the
    place of the statistical allowance. `rival` is a wrong value that the data must rule out.
    """

    statement: str
    quantity: str
    predicted: ArrayLike
    repeats: ArrayLike
    rival: ArrayLike | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        repeats = np.reshape(self.repeats, (len(self.repeats), -1))
        self.measured = repeats.mean(axis=0)
        self.error = repeats.std(axis=0) / np.sqrt(max(len(repeats) - 1, 1))
        self.predicted = np.ravel(self.predicted) + np.zeros_like(self.measured)
        if self.rival is not None:
            self.rival = np.ravel(self.rival) + np.zeros_like(self.measured)
        statistical = STANDARD_ERRORS * self.error
        self.allowed = 1e-9 + (statistical if self.tolerance is None else self.tolerance)

    def distance(self, values: ArrayLike) -> float:
        """The largest gap between `values` and the measurement, as a share of what is allowed."""
        return float(np.max(np.abs(self.measured - values) / self.allowed))

    @property
    def verdict(self) -> str:
        if not self.distance(self.predicted) <= 1:
            return "MISMATCH"
        # Agreement means nothing if the data would agree with the rival, or with zero, as well.
        if self.distance(0 if self.rival is None else self.rival) <= 1:
            return "TOO NOISY"
        return "ok"

    @property
    def headline(self) -> int:
        """The entry to print: the one where the prediction is furthest from its rival."""
        return int(np.argmax(np.abs(self.predicted - (0 if self.rival is None else self.rival))))
