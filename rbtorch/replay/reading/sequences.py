"""Runs of consecutive rows within one episode, for recurrent agents."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbtorch._checks import whole_number
from rbtorch._jit import kernel
from rbtorch._state import chunks
from rbtorch._trees import as_array
from rbtorch.samplers import Fill, Sampler

# How many batches the sampler may draw before the whole sequences are searched for directly.
ATTEMPTS = 16


def checked_burn_in(burn_in: int, length: int) -> int:
    if whole_number("burn_in", burn_in, 0) >= length:
        raise ValueError(
            f"burn_in={burn_in} leaves no step to train on: length={length} includes the burn-in"
        )
    return int(burn_in)


def lay_out(steps: Any, columns: Any, burn_in: int) -> tuple[Any, Any]:
    """Which step of a run of `steps` goes in each column, and whether there is such a step.

    The steps to train on are served first, and the burn-in gets those that are left.
    """
    spare = (steps[:, None] - (len(columns) - burn_in)).clip(min=0)
    step = columns - burn_in + spare
    return step.clip(min=0), (step >= 0) & (step < steps[:, None])


def choose_sequences(
    episodes: Any,
    count: int,
    length: int,
    cross: bool,
    sampler: Sampler,
    draw: Callable[[int], tuple[Any, Any]],
    rng: np.random.Generator,
) -> np.ndarray:
    """The newest rows of `count` whole sequences of `length`, which come from `draw`."""
    fill = episodes.storage.fill

    def whole(last_rows: np.ndarray) -> np.ndarray:
        return last_rows.compress(
            as_array(episodes.walk(last_rows, length, False, cross)[1]) == length
        )

    chosen = np.empty(0, np.int64)
    for attempt in range(ATTEMPTS):
        if sampler.replacement:
            # Ever larger draws: rows that end no sequence keep their priority, and crowd a batch.
            found = whole(draw(count << attempt // 2)[1])
        else:
            found = whole(draw(count)[1])
            found = _without(found, chosen) if len(chosen) else found
        if len(chosen) + len(found) > count:
            # Some samplers order a batch by age, so its first rows are no fair share of it.
            found = rng.permutation(found)[: count - len(chosen)]
        chosen = np.concatenate([chosen, found]) if len(chosen) else found
        if len(chosen) == count:
            break
    else:
        pieces = chunks(fill.oldest, fill.written, 8 * length)
        found = np.concatenate([whole(np.arange(rows.start, rows.stop)) for rows in pieces])
        if not len(found):
            what = "environment" if cross else "episode"
            raise ValueError(f"no {what} in the buffer has {length} consecutive rows yet")
        if sampler.replacement:
            rest = choose_among(found, count - len(chosen), sampler, fill, rng, count)
        else:
            rest = rng.permutation(np.setdiff1d(found, chosen))[: count - len(chosen)]
        chosen = np.concatenate([chosen, rest])
    return chosen


@kernel()
def _without(ids: np.ndarray, taken: np.ndarray) -> np.ndarray:
    lookup = set(taken)
    return np.array([row for row in ids if row not in lookup], np.int64)


def choose_among(
    ids: np.ndarray, count: int, sampler: Sampler, fill: Fill, rng: np.random.Generator, batch: int
) -> np.ndarray:
    """Draw from `ids`, as likely as `sampler` makes them in a `batch` of that size."""
    chances = sampler.chances(fill, fill.written - 1 - ids, batch)
    shares = chances / chances.sum() if chances is not None and chances.any() else None
    if not sampler.replacement:
        count = min(count, len(ids) if shares is None else int(np.count_nonzero(shares)))
    return rng.choice(ids, count, sampler.replacement, shares)
