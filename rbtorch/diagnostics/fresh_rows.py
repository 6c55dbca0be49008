"""The fresh TD ratio: the mean |TD error| of rows that no batch has held, over that of others."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rbtorch.diagnostics.estimators.intervals import SMALLEST_MARGIN, Estimate, margin
from rbtorch.diagnostics.recording import Recording

# One look may find few fresh rows, so the ratio pools the looks of this many latest updates.
_POOLED_UPDATES, _KEPT_LOOKS = 4000, 64
_NEWEST_ROWS, _LATEST_DRAWS = 8192, 4096
_PARTS_OF_A_LONE_LOOK = 4

# The columns of a look's part.
_RESTARTS, _BATCHES, _ROWS, _FRESH, _REPLAYED = range(5)


class FreshRows:
    """Each look compares the two kinds of row at one set of parameters."""

    def __init__(self) -> None:
        #: [looks, parts, columns]: when the look was, and each kind's sum of |TD error|.
        self._looks = np.zeros((0, _PARTS_OF_A_LONE_LOOK, 5))

    def look(
        self, recording: Recording, errors_of: Callable[[np.ndarray], np.ndarray | None], rows: int
    ) -> None:
        """Take up to `rows` of each kind. It sums nothing else, so it is cheap to do often."""
        if recording.sequences:  # Only the newest row of each is known to have been drawn.
            return
        buffer, batches = recording.buffer, recording.batches
        rng = np.random.default_rng(batches)
        # The newest rows' n-step windows are still short, and so are their errors.
        stop = buffer.written - ((buffer.n_step or 1) - 1) * buffer.num_envs
        oldest = buffer.written - len(buffer)
        looks = self._current(recording)
        earlier = looks[:, 0, _BATCHES]
        recent = looks[(batches - _POOLED_UPDATES < earlier) & (earlier < batches)]
        # A row is fresh in one look only, which keeps looks independent.
        start = int(recent[:, 0, _ROWS].max(initial=max(oldest, stop - _NEWEST_ROWS)))
        fresh = recording.never_drawn(start, stop)[-4 * rows :]
        if buffer.sampler.ignores_data:
            replayed = recording.latest_draws(_LATEST_DRAWS)
        else:  # Priorities favour large errors, which would hide a critic that overfits.
            replayed = rng.integers(oldest, buffer.written, 2 * rows)
            replayed = replayed[recording.was_drawn(replayed)]
        replayed = replayed[(oldest <= replayed) & (replayed < stop)]
        if not len(fresh) or not len(replayed):
            return
        fresh = fresh[:: -(-len(fresh) // rows)]
        if len(replayed) > rows:
            replayed = replayed[rng.integers(len(replayed), size=rows)]
        errors = errors_of(np.concatenate([fresh, replayed]))
        if errors is None or not np.isfinite(errors).all():
            return
        parts = np.zeros((_PARTS_OF_A_LONE_LOOK, 5))
        parts[:, :_FRESH] = recording.restarts, batches, stop
        parts[:, _FRESH] = _sums_of_parts(errors[: len(fresh)])
        parts[:, _REPLAYED] = _sums_of_parts(errors[len(fresh) :]) * len(fresh) / len(replayed)
        self._looks = np.concatenate([recent, parts[None]])[-_KEPT_LOOKS:]

    def ratio(self, recording: Recording) -> Estimate:
        # Fresh rows of one look are neighbours in time, so whole looks are the better parts.
        looks = self._current(recording)
        parts = looks.sum(axis=1) if len(looks) >= _PARTS_OF_A_LONE_LOOK else looks.reshape(-1, 5)
        *_, fresh, replayed = parts.sum(axis=0)
        if not (fresh > 0 and replayed > 0):
            return Estimate()
        spread = margin(parts[:, _FRESH] / fresh - parts[:, _REPLAYED] / replayed)
        factor = math.exp(max(spread, SMALLEST_MARGIN))
        return Estimate(*(fresh / replayed * np.array([1, 1 / factor, factor])).tolist())

    def _current(self, recording: Recording) -> np.ndarray:
        return self._looks[self._looks[:, 0, _RESTARTS] == recording.restarts]

    def get_state(self) -> Any:
        return self._looks  # It is replaced, never changed.

    def set_state(self, state: Any) -> None:
        self._looks = state


def _sums_of_parts(errors: np.ndarray) -> np.ndarray:
    parts = np.arange(len(errors)) * _PARTS_OF_A_LONE_LOOK // len(errors)
    return np.bincount(parts, errors, _PARTS_OF_A_LONE_LOOK)
