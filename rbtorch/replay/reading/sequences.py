"""Runs of consecutive rows within one episode, for recurrent agents."""

from collections.abc import Callable

import numpy as np

from rbtorch._checks import whole_number
from rbtorch._state import chunks
from rbtorch.replay.reading.episodes import Episodes
from rbtorch.samplers import Sampler

# How many batches the sampler may draw before the whole sequences are searched for directly.
ATTEMPTS = 16


def checked_burn_in(burn_in: int, length: int) -> int:
    if whole_number("burn_in", burn_in, 0) >= length:
        raise ValueError(
            f"burn_in={burn_in} leaves no step to train on: length={length} includes the burn-in"
        )
    return int(burn_in)


def lay_out(steps: np.ndarray, length: int, burn_in: int) -> tuple[np.ndarray, np.ndarray]:
    """Which step of a run of `steps` goes in each column, and whether there is such a step.

    The steps to train on are served first, and the burn-in gets those that are left.
    """
    spare = (steps[:, None] - (length - burn_in)).clip(min=0)
    step = np.arange(length) - burn_in + spare
    return step.clip(min=0), (step >= 0) & (step < steps[:, None])


def choose_sequences(
    episodes: Episodes,
    count: int,
    length: int,
    sampler: Sampler,
    draw: Callable[[int], tuple[np.ndarray | None, np.ndarray]],
    rng: np.random.Generator,
) -> np.ndarray:
    """The newest rows of `count` whole sequences of `length`, which come from `draw`."""
    fill = episodes.storage.fill

    def whole(last_rows: np.ndarray) -> np.ndarray:
        return last_rows[episodes.walk(last_rows, length, forward=False)[1] == length]

    chosen = np.empty(0, np.int64)
    for attempt in range(ATTEMPTS):
        if sampler.replacement:
            # Ever larger draws: rows that end no sequence keep their priority, and crowd a batch.
            found = whole(draw(count << attempt // 2)[1])
        else:
            found = whole(draw(count)[1])
            if len(chosen):
                taken = set(chosen.tolist())
                found = found[[row not in taken for row in found.tolist()]]
        if len(chosen) + len(found) > count:
            # Some samplers order a batch by age, so its first rows are no fair share of it.
            found = rng.permutation(found)[: count - len(chosen)]
        chosen = np.concatenate([chosen, found])
        if len(chosen) == count:
            break
    else:
        pieces = chunks(fill.oldest, fill.written, 8 * length)
        found = np.concatenate([whole(np.arange(rows.start, rows.stop)) for rows in pieces])
        if not len(found):
            raise ValueError(f"no episode in the buffer has {length} consecutive rows yet")
        if sampler.replacement:
            chances = sampler.chances(fill, fill.written - 1 - found, count)
            shares = chances / chances.sum() if chances is not None and chances.any() else None
            rest = rng.choice(found, count - len(chosen), p=shares)
        else:
            rest = rng.permutation(np.setdiff1d(found, chosen))[: count - len(chosen)]
        chosen = np.concatenate([chosen, rest])
    return chosen
