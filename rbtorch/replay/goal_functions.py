"""Applying a user's `compute_reward` or `compute_terminated` to many transitions."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from rbtorch._trees import as_array
from rbtorch.replay.stand_in import isolated

GoalFunction = Callable[[Any, Any, Any], Any]


class Batched:
    """Gives what a function would give for each transition alone, in one call if it can.

    A function that was written for one transition may turn a batch into wrong values of the right
    shape. So each batch's results are compared with single calls, and after one disagreement only
    single calls are made.
    """

    def __init__(self, function: GoalFunction, shape: tuple[int, ...]) -> None:
        self._function, self._name = function, getattr(function, "__name__", function)
        self._shape = () if shape == (1,) else shape
        self._takes_batches, self._calls = True, 0

    def __call__(self, achieved: np.ndarray, goals: np.ndarray, infos: list[Any]) -> np.ndarray:
        function = isolated(self._function)

        def one_by_one(rows: Any) -> np.ndarray:
            return np.array([self._one(function, achieved[i], goals[i], infos[i]) for i in rows])

        self._calls += 1
        if self._takes_batches:
            # Whatever is wrong with the function itself comes up again below.
            with suppress(Exception):
                result = self._many(function, achieved, goals, infos)
                rows = self._rows_to_check(achieved, goals)
                found, expected = result[rows], one_by_one(rows)
                if (found == expected).all() or np.allclose(found, expected, atol=1e-6):
                    return result
        result = one_by_one(range(len(infos)))
        self._takes_batches = False
        return result

    def _rows_to_check(self, achieved: np.ndarray, goals: np.ndarray) -> list[int]:
        """All, ever more rarely. Otherwise one in turn, and the one most likely to be a success."""
        count = len(achieved)
        if self._calls.bit_count() == 1:
            return list(range(count))
        gaps = np.subtract(achieved, goals, dtype=np.float32).reshape(count, -1)
        return [self._calls % count, int(np.einsum("ij,ij->i", gaps, gaps).argmin())]

    def _many(self, function: GoalFunction, achieved: Any, goals: Any, infos: Any) -> np.ndarray:
        # Copies, since a function may work in place.
        return self._checked(function(achieved.copy(), goals.copy(), infos), (len(infos),))

    def _one(self, function: GoalFunction, achieved: Any, goal: Any, info: Any) -> np.ndarray:
        try:
            return self._checked(function(achieved.copy(), goal.copy(), info), ())
        except Exception as error:
            with suppress(Exception):  # It may take nothing but batches.
                return self._many(function, achieved[None], goal[None], [info])[0]
            if isinstance(error, KeyError) and not info:
                raise ValueError(self._lacks_info(error)) from error
            raise

    def _checked(self, values: Any, lead: tuple[int, ...]) -> np.ndarray:
        result, shape = as_array(values), lead + self._shape
        if result.shape not in (shape, (*shape, 1)) or result.dtype.kind not in "biuf":
            raise ValueError(
                f"{self._name} must give numbers of shape {self._shape} for each goal, "
                f"not {result.dtype} of shape {result.shape}"
            )
        return result.reshape(shape)

    def _lacks_info(self, error: KeyError) -> str:
        return (
            f"{self._name} found no key {error}, and hindsight gives it an empty info unless the "
            "buffer stores one, which `rbtorch train` does not. If that term does not depend on "
            f"the goal, write info.get({error}, 0): the part of a stored reward that the goal does "
            "not explain is kept. In your own loop, you can also pass info=... to buffer.add"
        )
