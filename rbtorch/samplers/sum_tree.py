"""A tree of partial sums, for drawing slots in proportion to their mass."""

import numpy as np

from rbtorch._jit import kernel

# Eight float64 children fill one cache line, and a million slots need only seven levels.
FANOUT = 8


class SumTree:
    """A parent is always summed anew from its children, so rounding never builds up."""

    def __init__(self, slots: int) -> None:
        widths = [-(-slots // FANOUT) * FANOUT]
        while widths[-1] > FANOUT:
            widths.append(-(-widths[-1] // FANOUT**2) * FANOUT)
        # Where each level starts, from the leaves up to the root.
        self._starts = np.cumsum([0, *widths])
        try:
            self._nodes = np.zeros(self._starts[-1] + 1)
        except MemoryError:
            raise MemoryError(f"priorities for capacity={slots:,} do not fit in memory") from None

    def get(self, slots: np.ndarray) -> np.ndarray:
        return self._nodes.take(slots)

    def set(self, slots: np.ndarray, masses: np.ndarray) -> None:
        """If a slot is named twice, its last mass stands."""
        _set(self._nodes, self._starts, slots, masses)

    def find(self, uniforms: np.ndarray) -> np.ndarray:
        """The slot at each fraction of the total mass; never one without mass."""
        return _find(self._nodes, self._starts, uniforms)


# Both kernels take a whole batch through one level at a time, so that cache misses overlap.


@kernel()
def _set(nodes: np.ndarray, starts: np.ndarray, slots: np.ndarray, masses: np.ndarray) -> None:
    for row in range(len(slots)):
        nodes[slots[row]] = masses[row]
    places = slots.copy()
    for level in range(len(starts) - 1):
        children, parents = starts[level], starts[level + 1]
        width = (parents - children) // FANOUT
        # Near the root, summing the whole level is less work.
        for row in range(min(width, len(places))):
            places[row] = parent = row if width <= len(places) else places[row] // FANOUT
            first, total = np.uint64(children + parent * FANOUT), 0.0
            for child in range(FANOUT):
                total += nodes[first + np.uint64(child)]
            nodes[np.uint64(parents + parent)] = total


@kernel()
def _find(nodes: np.ndarray, starts: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    remaining = uniforms * nodes[-1]
    places = np.zeros(len(uniforms), np.int64)
    before = np.zeros(FANOUT)
    for level in range(len(starts) - 2, -1, -1):
        for row in range(len(places)):
            first = starts[level] + places[row] * FANOUT
            chosen, total = 0, 0.0
            for child in range(FANOUT - 1):
                total += nodes[np.uint64(first + child)]
                before[child + 1] = total
                chosen += total <= remaining[row]
            # Rounding can carry a draw past the last child with any mass.
            while chosen > 0 and nodes[np.uint64(first + chosen)] == 0:
                chosen -= 1
            remaining[row] -= before[chosen]
            places[row] = places[row] * FANOUT + chosen
    return places
