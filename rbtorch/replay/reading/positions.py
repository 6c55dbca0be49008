"""Finding any row of an episode from another, without walking the rows between them."""

import numpy as np

from rbtorch._jit import kernel
from rbtorch.replay.reading.episodes import Episodes
from rbtorch.replay.storage.env_links import BEFORE, ENV, NO_ROW

# For each row: its step in its episode; the row whose step is that with its lowest bit cleared,
# through which a search takes logarithmic time; and the episode's last row, once another began.
STEP, SHORT_CUT, LAST = range(3)


class Positions:
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._table = np.zeros((episodes.storage.fill.capacity, 3), np.int64)
        self._seen, self._revisions = 0, episodes.revisions

    def choose(self, ids: np.ndarray, uniforms: np.ndarray, from_start: bool) -> np.ndarray:
        """The row at each fraction of the way from `ids` to the last stored row of its episode.

        With `from_start`, the way begins at the episode's oldest stored row.
        """
        episodes, links = self._episodes, self._episodes.storage.links
        oldest, written = episodes.storage.fill.oldest, episodes.storage.fill.written
        episodes.catch_up()
        if self._revisions != episodes.revisions:
            self._seen, self._revisions = 0, episodes.revisions
        if self._seen < written:
            start = max(self._seen, oldest)
            joins, inside = episodes.joins, episodes.inside
            _index(self._table, links.table, oldest, start, written, joins, inside)
            self._seen = written
        chosen = ids.copy()
        _choose(self._table, links.table, oldest, links.heads(), chosen, uniforms, from_start)
        return chosen


@kernel(allocates=False)
def _before(links: np.ndarray, row: int) -> int:
    return links[row % len(links), BEFORE] if len(links) else row - 1


@kernel(allocates=False)
def _back_to(table: np.ndarray, links: np.ndarray, oldest: int, row: int, step: int) -> int:
    """The row at an earlier step of `row`'s episode; below `oldest` if it was overwritten."""
    while row >= oldest:
        slot = row % len(table)
        at = table[slot, STEP]
        if at == step or not len(links):
            return row - (at - step)
        row = table[slot, SHORT_CUT] if at & (at - 1) >= step else links[slot, BEFORE]
    return NO_ROW


@kernel(allocates=False)
def _index(
    table: np.ndarray,
    links: np.ndarray,
    oldest: int,
    start: int,
    written: int,
    joins: np.ndarray,
    inside: int,
) -> None:
    capacity = len(table)
    for row in range(start, written):
        previous, step, short_cut = _before(links, row), 0, NO_ROW
        if previous >= oldest and joins[previous % capacity] & inside:
            step = table[previous % capacity, STEP] + 1
            short_cut = _back_to(table, links, oldest, previous, step & (step - 1))
        else:
            member = previous
            while member >= oldest:
                table[member % capacity, LAST] = previous
                member = _before(links, member) if table[member % capacity, STEP] else NO_ROW
        slot = row % capacity
        table[slot, STEP], table[slot, SHORT_CUT], table[slot, LAST] = step, short_cut, NO_ROW


@kernel(allocates=False)
def _choose(
    table: np.ndarray,
    links: np.ndarray,
    oldest: int,
    heads: np.ndarray,
    ids: np.ndarray,
    uniforms: np.ndarray,
    from_start: bool,
) -> None:
    """Replace each of `ids` with the row chosen from it."""
    for index, row in enumerate(ids):
        slot = row % len(table)
        first, last = table[slot, STEP], table[slot, LAST]
        if last == NO_ROW:
            last = heads[links[slot, ENV] if len(links) else 0]
        # Bisect for the oldest stored step, trying 0 first because it nearly always is that.
        gone, middle = -1, 0
        while from_start and first - gone > 1:
            if _back_to(table, links, oldest, row, middle) >= oldest:
                first = middle
            else:
                gone = middle
            middle = (gone + first) // 2
        final = table[last % len(table), STEP]
        step = min(first + int(uniforms[index] * (final + 1 - first)), final)
        ids[index] = _back_to(table, links, oldest, last, step)
