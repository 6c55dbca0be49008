"""A window of the newest rows that finds its own length."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from rbtorch._checks import number_in, whole_number
from rbtorch._jit import kernel
from rbtorch._trees import as_array
from rbtorch.samplers.base import Fill, SlotSampler
from rbtorch.samplers.uniform import distinct_ages
from rbtorch.theory import AgeDistribution, Draws

_ROWS_BETWEEN_MOVES = 200
#: Fresh rows are looked for among this many of the newest.
_WATCHED = 8192
_ROWS_COMPARED = 128
_RATE, _SMOOTHING = 0.2, 0.1


@dataclass(eq=False)
class Adaptive(SlotSampler):
    """Uniform sampling from a window of the newest transitions, whose length adapts.

    The window starts as the whole buffer. It shrinks while the critic fits transitions that it has
    not yet sampled better than those that it replays, which suggests that it spends its effort on
    states that the policy has left. No transition is dropped, so the window can grow back.

    Args:
        min_window: The fewest transitions in the window.
        target: The window shrinks while the fresh TD ratio is below this value, and grows above it.
        min_share: The smallest share of the stored transitions in the window.
    """

    min_window: int = 2000
    target: float = 0.95
    min_share: float = 0.25

    replacement = False
    needs_td_error = True
    _checks: ClassVar = {
        "min_window": whole_number,
        "target": partial(number_in, low=0, high=100, open_low=True),
        "min_share": partial(number_in, low=0, high=1),
    }

    def __post_init__(self) -> None:
        self._limit = math.inf
        self._usual_error = 0.0
        self._moved_at = 0
        self._drawn = np.full(_WATCHED, -1)

    @property
    def window(self) -> int:
        """How many of the newest transitions a batch is drawn from."""
        return self._width(self._fill.size, 1)

    def _width(self, size: int, batch_size: int) -> int:
        return int(min(max(self._limit, self.min_window, self.min_share * size, batch_size), size))

    def draw(self, fill: Fill, batch_size: int, rng: np.random.Generator) -> np.ndarray:
        width = self._width(fill.size, batch_size)
        ages = distinct_ages(rng.random(min(batch_size, width)), width)
        _note_drawn(self._drawn, ages, fill.written)
        return ages

    def age_distribution(self, size: int, batch_size: int) -> AgeDistribution:
        width = self._width(size, batch_size)
        return AgeDistribution(Draws(0, width, min(batch_size, width), replacement=False))

    def metrics(self) -> dict[str, float]:
        return {"window": self.window}

    def before_draw(self, buffer: Any, td_error: Callable[[Any], Any]) -> None:
        self.adapt(buffer, td_error)

    def adapt(self, buffer: Any, td_error: Callable[[Any], Any]) -> None:
        """Move the window. Call this before each `sample`; it works once in 200 transitions.

        Args:
            buffer: The buffer that this sampler serves.
            td_error: Takes a batch and returns its `[batch]` TD errors, changing no parameter.
        """
        if getattr(buffer, "sampler", None) is not self:
            raise ValueError("adapt needs the buffer that this sampler serves")
        fill = self._fill
        if fill.written < self._moved_at + _ROWS_BETWEEN_MOVES:
            return
        # The newest rows' n-step windows are still short, and so are their errors.
        lag = ((buffer.n_step or 1) - 1) * buffer.num_envs
        stop = fill.written - lag
        start = max(self._moved_at - lag, fill.written - _WATCHED, fill.oldest)
        self._moved_at, oldest = fill.written, fill.written - self.window
        new = np.arange(start, stop)
        fresh = new[self._drawn[new % _WATCHED] != new][-_ROWS_COMPARED:]
        if fill.size <= self.min_window or not len(fresh):
            return
        replayed = np.linspace(oldest, max(start - 1, oldest), _ROWS_COMPARED).astype(np.int64)
        errors = _sizes(td_error(buffer.get(np.concatenate([fresh, replayed]))), len(fresh))
        self._move(errors[: len(fresh)].mean(), errors[len(fresh) :].mean())

    def _move(self, fresh: float, replayed: float) -> None:
        if not (math.isfinite(fresh) and 0 < replayed < math.inf):
            return
        usual = self._usual_error or replayed
        self._usual_error = usual = float(usual + _SMOOTHING * (replayed - usual))
        # A difference, since the ratio of two noisy means would lean to one side.
        surplus = min(max((fresh - self.target * replayed) / usual, -1), 3)
        limit = max(self.window * math.exp(_RATE * surplus), self.min_window)
        self._limit = limit if limit < self._fill.size else math.inf

    def get_state(self) -> dict[str, Any]:
        return {
            "limit": None if self._limit == math.inf else self._limit,
            "usual_error": self._usual_error,
            "moved_at": self._moved_at,
            "drawn": self._drawn.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self._limit = max(state["limit"] or math.inf, self.min_window)
        self._usual_error, self._moved_at = state["usual_error"], state["moved_at"]
        self._drawn = np.array(state["drawn"], np.int64).reshape(_WATCHED)


def _sizes(errors: Any, fresh: int) -> np.ndarray:
    rows = fresh + _ROWS_COMPARED
    if errors is None or (errors := as_array(errors)).shape[:1] != (rows,):
        given = "None" if errors is None else f"shape {errors.shape}"
        raise ValueError(
            f"Adaptive needs a td_error with a value for each of {rows} rows, not {given}"
        )
    return np.abs(errors.reshape(rows, -1)).mean(axis=1, dtype=float)


@kernel()
def _note_drawn(drawn: np.ndarray, ages: np.ndarray, written: int) -> None:
    for age in ages:
        if age < len(drawn):
            drawn[(written - 1 - age) % len(drawn)] = written - 1 - age
