"""Progress, for the person watching."""

import logging
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10
_SHOWN = {
    "train/episode_return": "episode return {:.5g}",
    "eval/return": "evaluation {:.5g}",
    "eval/average_reward": "average reward {:.4f}",
    "replay/obs/worth": "batch worth {:,.0f}",
    "train/steps_per_second": "{:,.0f} steps/s",
}


class ProgressDisplay:
    """A bar on a terminal; elsewhere, and in a sweep, a plain line now and then."""

    def __init__(self, steps: int, *, bar: bool) -> None:
        self._steps = steps
        self._latest: dict[str, float] = {}
        self._last_line = time.monotonic()
        self._bar = None
        if bar and sys.stderr.isatty():
            self._bar = Progress(
                BarColumn(bar_width=20),
                MofNCompleteColumn(),
                TimeRemainingColumn(),
                TextColumn("{task.description}"),
                console=Console(stderr=True),
                refresh_per_second=4,
            )
            self._task = self._bar.add_task("", total=steps)
            self._bar.start()

    def log(self, metrics: dict[str, float]) -> None:
        self._latest.update({key: metrics[key] for key in _SHOWN if key in metrics})

    def show(self, step: int) -> None:
        if self._bar is not None:
            self._bar.update(self._task, completed=step, description=", ".join(self._figures()))
        elif step >= self._steps or time.monotonic() > self._last_line + _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info(", ".join([f"step {step:,} of {self._steps:,}", *self._figures()]))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _figures(self) -> list[str]:
        return [
            text.format(self._latest[key]) for key, text in _SHOWN.items() if key in self._latest
        ]
