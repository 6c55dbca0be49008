"""The part of the buffer that hands out writers."""

import math
import os
from collections.abc import Sequence

from rbtorch._checks import number_in, positive_or_none, whole_number
from rbtorch.replay.writers.inbox import Inbox, Limit
from rbtorch.replay.writers.writer import Ticket, Writer
from rbtorch.replay.writing import Ring

LARGEST_CHUNK = 1 << 20


class SharedRing(Ring):
    _inbox: Inbox | None

    def writer(self, env: int | Sequence[int], *, chunk: int = 1024) -> Writer:
        """A handle that writes to this buffer from another process, or from a Ray worker.

        Args:
            env: Which of the `num_envs` environments it writes. Given a range of them, its fields
                start with an axis of that length.
            chunk: How many transitions it gathers before it sends them, at most.

        Returns:
            A `Writer`, to be passed to the other process as an argument.
        """
        envs, chunk = self._checked_envs(env), whole_number("chunk", chunk, maximum=LARGEST_CHUNK)
        with self.lock:
            self._inbox = self._inbox or Inbox(self)
            address = self._inbox.invite(envs)
        return Writer(Ticket(address, envs, self._are_several(env), chunk, os.getpid()))

    def limit_replay_ratio(
        self,
        ratio: float | None,
        *,
        warmup: int = 0,
        slack: int = 1000,
        timeout: float | None = 60,
    ) -> None:
        """Keep sampling and writers in step from here on, by making either wait for the other.

        Args:
            ratio: How many transitions may be sampled for each that is written. None lifts the
                limit.
            warmup: How many transitions are written first, and allow no samples.
            slack: By how many transitions writers may get ahead of sampling.
            timeout: How many seconds a draw waits while nothing is written, before it raises a
                `TimeoutError`. None waits for ever.
        """
        warmup, slack = whole_number("warmup", warmup, 0), whole_number("slack", slack)
        timeout = positive_or_none("timeout", timeout)
        if ratio is not None and number_in("ratio", ratio, 0, math.inf, open_low=True) == math.inf:
            ratio = None
        with self.lock:
            self._inbox, start = self._inbox or Inbox(self), self.written + warmup
            self._inbox.limit = Limit(ratio, start, ratio * slack, timeout) if ratio else None

    def close_writers(self) -> None:
        """Store what writers have sent, and disconnect them. They get a `ConnectionError`."""
        with self.lock:
            if self._inbox is not None:
                self._inbox.close()
                self._inbox.wait_for_connections_to_end()
