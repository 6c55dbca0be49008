"""Progress, for the person watching."""

import logging
import sys
import time

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeRemainingColumn,
)
from rich.table import Column

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10
#: Seconds before an evaluation first shows, and between later showings.
_BAR_DELAYS, _LINE_DELAYS = (0.2, 0.1), (2, 5)
_OF_TRAINING = {
    "train/episode_return": "episode return {:.5g}",
    "replay/obs/worth": "effective batch size {:,.0f}",
    "train/steps_per_second": "{:,.0f} steps/s",
}
_OF_EVALUATION = {
    "eval/return": "return {:.5g}",
    "eval/success_rate": "success {:.0%}",
    "eval/average_reward": "average reward {:.4f}",
}


class ProgressDisplay:
    """A bar on a terminal; elsewhere, and in a sweep, a plain line now and then.

    With no `steps` it shows evaluation alone.
    """

    def __init__(self, steps: int, *, bar: bool) -> None:
        self._steps = steps
        self._latest: dict[str, float] = {}
        self._latest_evaluation = ""
        self._last_line = time.monotonic()
        self._bar = None
        self._evaluation: TaskID | None = None
        #: When the evaluation under way is next worth a word.
        self._next_word: float | None = None
        if bar and sys.stderr.isatty():
            self._bar = Progress(
                BarColumn(bar_width=20),
                MofNCompleteColumn(),
                TimeRemainingColumn(),
                # It wraps, so that a narrow terminal does not cut the count short.
                TextColumn("{task.description}", table_column=Column(no_wrap=False)),
                console=Console(stderr=True),
                refresh_per_second=4,
            )
            self._task = self._bar.add_task("", total=steps, visible=steps > 0)
            self._bar.start()

    def log(self, metrics: dict[str, float]) -> None:
        self._latest.update({key: metrics[key] for key in _OF_TRAINING if key in metrics})
        if results := ", ".join(_formatted(metrics, _OF_EVALUATION)):
            self._latest_evaluation = f"evaluation at step {metrics['step']:,}: {results}"

    def show(self, step: int) -> None:
        self._end_evaluation()
        if self._bar is not None:
            self._bar.update(self._task, completed=step, description=", ".join(self._results()))
        elif step >= self._steps or time.monotonic() > self._last_line + _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info(", ".join([f"step {step:,} of {self._steps:,}", *self._results()]))

    def show_evaluation(self, over: int, episodes: int, steps: int) -> None:
        """Only of one that takes long enough to be waited for."""
        now = time.monotonic()
        first, later = _BAR_DELAYS if self._bar else _LINE_DELAYS
        self._next_word = self._next_word or now + first
        if now < self._next_word:
            return
        self._next_word = now + later
        if self._bar is None:
            log.info(f"evaluating: {over} of {episodes} episodes over, at step {steps:,}")
            return
        if self._evaluation is None:
            self._evaluation = self._bar.add_task("", total=episodes)
        text = f"evaluation episodes, at step {steps:,}"
        self._bar.update(self._evaluation, completed=over, description=text)

    def _end_evaluation(self) -> None:
        if self._bar is not None and self._evaluation is not None:
            self._bar.remove_task(self._evaluation)
        self._evaluation = self._next_word = None

    def close(self) -> None:
        self._end_evaluation()
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _results(self) -> list[str]:
        return list(
            filter(None, [*_formatted(self._latest, _OF_TRAINING), self._latest_evaluation])
        )


def _formatted(metrics: dict[str, float], formats: dict[str, str]) -> list[str]:
    return [text.format(metrics[key]) for key, text in formats.items() if key in metrics]
