"""A few numbers about each recent row: its probes' values, its episode, and when it came."""

from typing import Any

import numpy as np

from rbtorch._jit import kernel
from rbtorch.diagnostics.estimators.blocks import Rows

#: A small buffer holds too little to show its own noise, so at least this many rows are kept.
FEWEST_ROWS = 2**14
_STREAM_ROWS, _STREAM_STEPS = 2**14, (16, 512)


class History:
    """Rings in which row `id` has slot `id % len(values)`."""

    def __init__(self, capacity: int, spare: int, width: int, num_envs: int, first_id: int) -> None:
        self.first_id = first_id
        self._outlasts_buffer = capacity < FEWEST_ROWS
        self._kept = max(capacity, FEWEST_ROWS)
        slots = self._kept + spare
        self.values = np.zeros((slots, width), np.float32)
        self._envs = np.zeros(slots if num_envs > 1 else 0, np.int32)
        # Only differences of these counts matter, so they may wrap around.
        self._episodes = np.zeros(slots, np.uint16)
        self._episode_counts = np.zeros(num_envs, np.uint16)
        self._batches_before = np.zeros(slots, np.uint32)

    def oldest(self, written: int) -> int:
        return max(self.first_id, written - self._kept)

    def add(
        self, ids: np.ndarray, values: np.ndarray, ends: np.ndarray, envs: np.ndarray | None
    ) -> None:
        slots = ids % len(self.values)
        self.values[slots] = values
        if envs is not None:
            self._envs[slots] = envs
        self._episodes[slots] = _count_episodes(self._envs_of(slots), ends, self._episode_counts)

    def note_batches_before(self, ids: np.ndarray, counts: np.ndarray) -> None:
        self._batches_before[ids % len(self.values)] = counts

    def batches_since(self, ids: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """How many batches came between each row's writing and the batch of that count."""
        return counts.astype(np.uint32) - self._batches_before[ids % len(self.values)]

    def read(self, ids: np.ndarray) -> tuple[np.ndarray, Rows]:
        slots = ids % len(self.values)
        return self.values.take(slots, axis=0), Rows(self._envs_of(slots), self._episodes[slots])

    def streams(self, written: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Values [steps, envs, width] and episodes [steps, envs] of the latest steps."""
        count = len(self._episode_counts)
        wanted = int(np.clip(_STREAM_ROWS // count, *_STREAM_STEPS)) * count
        slots = np.arange(max(self.oldest(written), written - wanted), written) % len(self.values)
        sizes = np.bincount(self._envs_of(slots), minlength=count)
        if count == 1 or sizes.min() < _STREAM_STEPS[0] // 2:
            return None
        places = np.cumsum(sizes) - np.arange(sizes.min(), 0, -1)[:, None]
        slots = slots[np.argsort(self._envs[slots], kind="stable")[places]]
        return self.values[slots], self._episodes[slots]

    def whole_streams(self, start: int, stop: int, most: int) -> np.ndarray:
        """About `most` of the newest ids in this range, from as few environments as it takes."""
        ids = np.arange(max(start, stop - 32 * most), stop)
        envs = -(-len(self._episode_counts) * most // len(ids))
        return ids[self._envs_of(ids % len(self.values)) < envs][-most:]

    def _envs_of(self, slots: np.ndarray) -> np.ndarray:
        return self._envs[slots] if len(self._envs) else np.zeros(len(slots), np.int32)

    def _arrays(self) -> dict[str, np.ndarray]:
        """Values that are all still in the buffer are not saved a second time."""
        return {
            "envs": self._envs,
            "episodes": self._episodes,
            "episode_counts": self._episode_counts,
            "batches_before": self._batches_before,
            **({"values": self.values} if self._outlasts_buffer else {}),
        }

    def get_state(self) -> dict[str, Any]:
        return {"first_id": self.first_id} | {k: v.copy() for k, v in self._arrays().items()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.first_id = state["first_id"]
        for name, array in self._arrays().items():
            array[:] = state[name]


@kernel()
def _count_episodes(envs: np.ndarray, ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
    episodes = np.empty(len(envs), np.uint16)
    for row, env in enumerate(envs):
        episodes[row] = counts[env]
        counts[env] = (counts[env] + ends[row]) & 0xFFFF
    return episodes
