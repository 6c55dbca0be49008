"""Applying a user's `compute_reward` or `compute_terminated` to many transitions."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from rbtorch._trees import as_array
from rbtorch.replay.stand_in import isolated

GoalFunction = Callable[[Any, Any, Any], Any]
#: Each of the first calls is spot-checked, and after them one call in so many.
_CALLS_ON_PROBATION, _CALLS_PER_SPOT_CHECK = 500, 25


class Batched:
    """Gives what a function would give for each transition alone, in one call if it can.

    A function that was written for one transition may turn a batch into wrong values of the right
    shape. So its results are compared with single calls, and after one disagreement only single
    calls are made.
    """

    def __init__(self, function: GoalFunction, shape: tuple[int, ...]) -> None:
        self._function, self._name = function, getattr(function, "__name__", function)
        self._shape = () if shape == (1,) else shape
        self._takes_batches, self._calls = True, 0

    def __call__(self, achieved: np.ndarray, goals: np.ndarray, infos: list[Any]) -> np.ndarray:
        function = isolated(self._function)
        self._calls += 1
        if self._takes_batches:
            try:
                result = self._many(function, achieved, goals, infos)
                if self._is_confirmed(result, function, achieved, goals, infos):
                    return result
            except Exception:
                pass  # Whatever is wrong with the function itself comes up again below.
        result = self._each(function, achieved, goals, infos, range(len(infos)))
        self._takes_batches = False
        return result

    def _is_confirmed(
        self, result: np.ndarray, function: GoalFunction, achieved: Any, goals: Any, infos: Any
    ) -> bool:
        calls, count = self._calls, len(infos)
        if calls.bit_count() == 1:
            rows = list(range(count))
        elif calls <= _CALLS_ON_PROBATION or calls % _CALLS_PER_SPOT_CHECK == 0:
            # One in turn, and the one that is most likely to be a success.
            gaps = np.subtract(achieved, goals, dtype=np.float32).reshape(count, -1)
            rows = [calls % count, int(np.einsum("ij,ij->i", gaps, gaps).argmin())]
        else:
            return True
        found, expected = result[rows], self._each(function, achieved, goals, infos, rows)
        return (found == expected).all() or np.allclose(found, expected, atol=1e-6)

    def _each(
        self, function: GoalFunction, achieved: Any, goals: Any, infos: Any, rows: Iterable[int]
    ) -> np.ndarray:
        return np.array([self._one(function, achieved[i], goals[i], infos[i]) for i in rows])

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
