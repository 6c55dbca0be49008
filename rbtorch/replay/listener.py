"""How a monitor follows a buffer that knows nothing about it."""

from typing import Any, Protocol

import numpy as np


class Listener(Protocol):
    """`fields` nests NumPy arrays led by a row axis. They may alias the writer's memory.

    Every call is made under `buffer.lock`. A listener may also have `on_reset()`, which is called
    after `resize` or `clear`: rows may have gone and the capacity changed, but ids count on.
    """

    def on_row(self) -> None:
        """One row was written, which the listener may read from the buffer later."""

    def catch_up(self) -> None:
        """Many rows may be overwritten next: read those that `on_row` announced now."""

    def on_rows(self, fields: dict[str, Any], envs: np.ndarray | None) -> None:
        """Rows were written, in order of id; `envs` is None for a single environment."""

    def on_batch(self, ids: np.ndarray) -> None:
        """A batch was drawn. A sequence counts as its newest row."""

    def on_block(self, fields: dict[str, Any], ids: np.ndarray) -> None:
        """Each step `t` of a block wrote row `t` of `fields` and then drew `ids[t]`."""
