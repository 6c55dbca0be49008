"""Cutting rows into blocks that are independent given the policies, and the trend under each.

A block's noise is its distance from the trend of its neighbours, in which a slow drift cancels.
Whole episodes make the best blocks. Without them, blocks must outlast the signal's correlation.
"""

from typing import NamedTuple

import numpy as np

from rbtorch._jit import kernel

#: Fewer blocks than this say next to nothing about their own noise.
FEWEST = 4
_NEIGHBOURS = 2
# A block outlasts the correlation once its mean varies this many times less than its rows do.
_CORRELATION_TIMES = 8
_MOST_WITHOUT_EPISODES = 128


class Rows(NamedTuple):
    """Where each of some rows, oldest first, comes from."""

    envs: np.ndarray
    #: Its episode, by a number that differs from that of its environment's episode before.
    episodes: np.ndarray


class Blocks:
    """`labels` gives each row's block, and `trend @ means` what the neighbours expect of each."""

    def __init__(self, labels: np.ndarray, chains: np.ndarray | None) -> None:
        """Blocks are neighbours within a chain. With no chains they lie side by side in time."""
        self.labels, self.sizes = labels, np.bincount(labels).astype(float)
        if chains is None:
            others = self.sizes * (1 - np.eye(len(self)))
            self.trend = others / np.maximum(others.sum(axis=1, keepdims=True), 1)
        else:
            self.trend = _lines_through_neighbours(self.sizes, chains, _NEIGHBOURS)
        excess = self.sizes * (self.trend**2 @ (1 / self.sizes))
        #: The share of a block's squared distance from the trend that is the trend's own noise.
        self.trend_noise = excess / (1 + excess)

    def __len__(self) -> int:
        return len(self.sizes)

    def ends(self) -> np.ndarray:
        """Where each block ends among the rows, once they are sorted by block."""
        return np.cumsum(self.sizes).astype(int)

    def means(self, values: np.ndarray) -> np.ndarray:
        return sums_by(self.labels, np.ones(len(values)), values, len(self)) / self.sizes[:, None]


def has_episodes(rows: Rows) -> bool:
    """Whether enough episodes ended for them to serve as blocks."""
    return _cut(*rows, 1, len(rows.envs), False)[0].max() + 1 >= FEWEST + rows.envs.max() + 1


def cut(rows: Rows, length: int, *, by_episode: bool) -> Blocks:
    """Blocks of about `length` rows or more, each from one environment."""
    longest = max(len(rows.envs) // FEWEST, length) if by_episode else length
    labels, chains = _cut(*rows, length, longest, True)
    envs = np.unique(chains)
    if len(envs) > 1 and len(chains) < FEWEST * len(envs):
        # Too little of each environment to follow its trend, but all have had the same policies.
        together = max(length * len(envs) // len(labels), 1)
        labels = np.searchsorted(envs, rows.envs) // min(together, max(len(envs) // FEWEST, 1))
        return Blocks(labels, None)
    return Blocks(labels, chains)


def chained(rows: Rows, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's block of `length`, and each block's environment."""
    return _cut(*rows, length, length, True)


def outlasting_length(rows: Rows, values: np.ndarray) -> tuple[int, bool]:
    """The length of block whose means are most nearly independent, and whether they nearly are."""
    length = max(len(values) // _MOST_WITHOUT_EPISODES, _CORRELATION_TIMES)
    longest = max(len(values) // (2 * FEWEST), 1)
    squares, tried = values * values, [(1.0, longest)]
    while length <= longest:
        blocks = cut(rows, length, by_episode=False)
        means = blocks.means(values)
        between = (1 - blocks.trend_noise) @ (means - blocks.trend @ means) ** 2
        within = (blocks.means(squares) - means**2).sum(axis=0)
        shares = between / np.maximum(between + within, np.finfo(float).tiny)
        # The slowest components count most, as they do in the noise.
        share = shares @ shares / (shares.sum() or 1)
        if _CORRELATION_TIMES * share <= 1:
            # Not this length itself, which is likelier to pass where chance made it look quiet.
            return min(2 * length, max(longest // 2, length)), True
        tried.append((share, length))
        length *= 2
    share, length = min(tried)
    return length, bool(_CORRELATION_TIMES * share <= 1.5)


@kernel()
def sums_by(labels: np.ndarray, weights: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, values.shape[1]))
    for row in range(len(labels)):
        for column in range(values.shape[1]):
            sums[labels[row], column] += weights[row] * values[row, column]
    return sums


@kernel()
def _cut(
    envs: np.ndarray, episodes: np.ndarray, shortest: int, longest: int, join_stubs: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's block and each block's environment. Blocks count back from the newest row."""
    count = envs.max() + 1
    labels, chains = np.empty(len(envs), np.int64), np.empty(len(envs), np.int64)
    block, size, episode = np.full(count, -1), np.zeros(count, np.int64), np.full(count, -1)
    left, blocks = np.bincount(envs), 0
    for row in range(len(envs) - 1, -1, -1):
        env = envs[row]
        is_due = size[env] >= (longest if episodes[row] == episode[env] else shortest)
        if block[env] < 0 or (is_due and not (join_stubs and 2 * left[env] < shortest)):
            block[env], size[env], chains[blocks] = blocks, 0, env
            blocks += 1
        labels[row], episode[env] = block[env], episodes[row]
        size[env] += 1
        left[env] -= 1
    return labels, chains[:blocks]


@kernel()
def _lines_through_neighbours(sizes: np.ndarray, chains: np.ndarray, reach: int) -> np.ndarray:
    """Row `b` fits a line to the blocks on both sides of `b`, and reads it at `b`."""
    trend = np.zeros((len(sizes), len(sizes)))
    for chain in np.unique(chains):
        members = np.flatnonzero(chains == chain)
        times = np.cumsum(sizes[members]) - sizes[members] / 2
        for place, block in enumerate(members):
            first = max(min(place - reach, len(members) - 2 * reach - 1), 0)
            total = moment = squares = 0.0
            near = [i for i in range(first, min(first + 2 * reach + 1, len(members))) if i != place]
            for other in near:
                total += sizes[members[other]]
                moment += sizes[members[other]] * times[other]
            if not near:
                trend[block, block] = 1
                continue
            centre = moment / total
            for other in near:
                squares += sizes[members[other]] * (times[other] - centre) ** 2
            slope = (times[place] - centre) / squares if len(near) > 1 else 0.0
            for other in near:
                weight = 1 / total + slope * (times[other] - centre)
                trend[block, members[other]] = sizes[members[other]] * weight
    return trend
