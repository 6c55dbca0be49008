"""What can be said of an input stream by itself, whether a buffer or a file supplied it."""

from rbtorch.diagnostics.estimators.autocorrelation import MIN_CORRELATION_TIMES, Correlation
from rbtorch.diagnostics.estimators.drift import MIN_ROWS, Verdict, steady_window
from rbtorch.diagnostics.estimators.moments import Series

# A slow part of unknown length is tolerated while it adds no more than this to a batch's variance.
_TOLERATED_SLOW_PART = 0.25


class SteadyPart:
    """The steady recent window of a series, its correlation, and whether that can be trusted.

    `status` is "ok", "non_finite", "constant", "too_short" or "drifting". With "ok", `reason` may
    hold a caveat.
    """

    def __init__(
        self, series: Series, batch_size: int, first_segment: int = 0, wanted_rows: int = 0
    ) -> None:
        choice = steady_window(series, first_segment, batch_size, wanted_rows)
        self.window, self.drifted_earlier = choice.window, choice.drifted_earlier
        self.correlation: Correlation | None = None
        self.status, self.reason = "ok", ""
        rows = self.window.count

        if choice.verdict == Verdict.NON_FINITE:
            self.status, self.reason = "non_finite", "The signal holds NaN or infinite values."
        elif rows > 1 and not self.window.varies.any():
            self.status = "constant"
            self.reason = f"The signal has not varied in the last {rows:,} transitions."
        elif rows < MIN_ROWS or rows < 16 * series.streams:
            self.status, self.reason = "too_short", f"{rows:,} transitions are too few to tell."
        else:
            self.correlation = Correlation(self.window, batch_size)
            is_known = self.correlation.is_known
            if choice.verdict == Verdict.DRIFTING or (self.drifted_earlier and not is_known):
                self.status = "drifting"
                self.reason = (
                    f"The signal still changes within the last {rows:,} transitions: it drifts, or "
                    "the data is too short for a correlation this long."
                )
            elif not is_known:
                self.status = "too_short"
                self.reason = (
                    f"{rows:,} transitions are too few to tell how long the correlation "
                    f"lasts: that takes {MIN_CORRELATION_TIMES} correlation times or more."
                )
            else:
                if self.window.first_segment > first_segment:
                    self.reason = (
                        f"Only the last {rows:,} transitions are used: earlier ones may differ."
                    )
                if self.correlation.slow_share:
                    self._note_slow_part(self.correlation.slow_share, batch_size)

    def _note_slow_part(self, share: float, batch_size: int) -> None:
        note = (
            f"About {100 * share:.2g}% of the variance changes too slowly for "
            f"{self.window.count:,} transitions to show its end, as happens while a policy learns."
        )
        harm = share * batch_size
        if harm > _TOLERATED_SLOW_PART:
            self.status = "drifting"
        else:
            note += (
                f" That part is left out: while it lasts, the effective size of a batch of "
                f"{batch_size} is about {harm / (1 + harm):.0%} lower."
            )
        self.reason = f"{self.reason} {note}".lstrip()
