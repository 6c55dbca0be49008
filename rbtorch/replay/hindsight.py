"""Hindsight experience replay (Andrychowicz et al., 2017), done on reading."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from rbtorch._casts import cast
from rbtorch._checks import number_in
from rbtorch._jit import kernel
from rbtorch._trees import map_leaves
from rbtorch.replay.goal_functions import Batched, GoalFunction
from rbtorch.replay.reading.episodes import Episodes, end_flags
from rbtorch.replay.reading.positions import Positions
from rbtorch.replay.storage.intrinsics import bytes_of, copy_bytes
from rbtorch.replay.storage.schema import Schema
from rbtorch.replay.unexplained import UnexplainedRewards

STRATEGIES = ("future", "final", "episode")


@dataclass(frozen=True)
class Hindsight:
    """Hindsight experience replay: gives sampled transitions a goal that their episode did reach.

    The part of a stored reward that the real goal does not explain, such as the penalty for a
    crash, is kept under the new goal. An environment's methods are called on a stand-in for it,
    so relabelling does not change the environment.

    Args:
        compute_reward: `(achieved_goal, desired_goal, info)` to the reward, as a goal environment
            has it. It may take one transition or a batch; a batch is faster.
        strategy: The new goal is achieved at this step or a later one ("future"), at the
            episode's last stored step ("final"), or at any of its stored steps ("episode").
        share: The probability that a transition is relabelled; 0.8 is four new goals for each
            real one.
        compute_terminated: Like `compute_reward`, for whether reaching the goal ends the episode.
    """

    compute_reward: GoalFunction
    _: KW_ONLY
    strategy: str = "future"
    share: float = 0.8
    compute_terminated: GoalFunction | None = None

    def __post_init__(self) -> None:
        number_in("share", self.share, 0, 1)
        if self.strategy not in STRATEGIES:
            raise ValueError(f"strategy must be one of {STRATEGIES}, not {self.strategy!r}")
        for function in (self.compute_reward, self.compute_terminated or self.compute_reward):
            if not callable(function):
                raise TypeError(
                    f"Hindsight needs a function of (achieved_goal, desired_goal, info), not "
                    f"{function!r}. For an environment, use Hindsight.from_env(env)"
                )

    @classmethod
    def from_env(cls, env: Any, **options: Any) -> Self:
        """Take `compute_reward`, and `compute_terminated` if there is one, from an environment.

        Args:
            env: A goal environment, or a synchronous vector of them.
            **options: Any arguments of `Hindsight`.

        Returns:
            A `Hindsight` to give to a buffer.
        """
        env = getattr(env, "envs", [env])[0]
        functions = {}
        for name in ("compute_reward", "compute_terminated"):
            with suppress(AttributeError):
                functions[name] = env.get_wrapper_attr(name)
        if "compute_reward" not in functions | options:
            raise ValueError(f"hindsight needs a goal environment, and {env} has no compute_reward")
        return cls(**functions | options)


class Relabeller:
    """Applies a `Hindsight` to the rows of one storage."""

    def __init__(self, hindsight: Hindsight, episodes: Episodes) -> None:
        self.hindsight, self._storage = hindsight, episodes.storage
        schema = self._storage.schema
        leaves = _goal_leaves(schema)
        self._achieved, self._desired, self._next_desired, self._reward = leaves
        self._endings = schema.under("terminated") + schema.under("done")
        self._positions = Positions(episodes)
        self._reward_for = Batched(hindsight.compute_reward, schema.leaves[self._reward].shape)
        self._ends_at = hindsight.compute_terminated and Batched(hindsight.compute_terminated, ())
        self.unexplained = UnexplainedRewards(self._storage, leaves, self._reward_for, self._infos)
        #: The leaves that depend on the goal.
        self.changing = [self._desired, self._next_desired, self._reward]
        self.changing += self._endings if hindsight.compute_terminated else []

    def relabel(
        self,
        values: dict[int, np.ndarray],
        anchors: np.ndarray,
        rows: np.ndarray,
        steps: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        """Change the `values` that the leaves in `changing` have at `rows`, in place.

        With `steps`, `rows` are runs of these lengths. A run gets one goal, chosen from its
        anchor, and its steps are lowered where that goal ends it early.
        """
        hindsight, leaves = self.hindsight, self._storage.schema.leaves
        (chosen,) = (rng.random(len(rows)) < hindsight.share).nonzero()
        if not len(chosen):
            return
        is_final, from_start = hindsight.strategy == "final", hindsight.strategy == "episode"
        fractions = np.ones(len(chosen)) if is_final else rng.random(len(chosen))
        sources = self._positions.choose(anchors[chosen], fractions, from_start)
        places = chosen
        if steps is not None:
            run, step = np.nonzero(np.arange(rows.shape[1]) < steps[chosen, None])
            sources, places = sources[run], chosen[run] * rows.shape[1] + step
        ids = rows.take(places)
        both = self._storage.numbers(self._achieved, np.array([sources, ids]))
        goals, achieved, infos = both[0], both[1], self._infos(ids)

        def column(leaf: int) -> np.ndarray:
            return values[leaf].reshape(rows.size, *leaves[leaf].shape)

        def put(leaf: int, new: np.ndarray) -> None:
            if new.dtype != values[leaf].dtype:
                new, lost = cast(new, values[leaf].dtype)
                if lost.size:
                    raise ValueError(
                        f"hindsight gives {leaves[leaf].name!r} {lost[0]}, which it cannot hold"
                    )
            _put_rows(bytes_of(values[leaf]), places, bytes_of(np.ascontiguousarray(new)))

        if self._ends_at:
            reached = self._ends_at(achieved, goals, infos) != 0
            for leaf in self._endings:
                # An ending that the real goal does not explain, such as a fall, stands.
                stands = column(leaf)[places].ravel() != 0
                if len(ended := np.flatnonzero(stands)):
                    real_goals = column(self._next_desired)[places[ended]]
                    arguments = achieved[ended], real_goals, [infos[i] for i in ended]
                    stands[ended] = self._ends_at(*arguments) == 0
                put(leaf, reached | stands)
            if steps is not None:
                np.minimum.at(steps, chosen[run[reached]], step[reached] + 1)
        put(self._desired, goals)
        put(self._next_desired, goals)
        put(self._reward, self.unexplained.add_to(self._reward_for(achieved, goals, infos), ids))

    def _infos(self, ids: np.ndarray) -> list[Any]:
        """Each row's field "info" if there is one, or else an empty dict."""
        structure = self._storage.schema.structure.get("info", {})
        if structure == {}:
            return [{}] * len(ids)
        columns = map_leaves(lambda leaf: self._storage.numbers(leaf, ids), structure)
        return [map_leaves(lambda each: each[row], columns) for row in range(len(ids))]  # noqa: B023


@kernel(allocates=False)
def _put_rows(target: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    size = len(rows) // len(places)
    for index, place in enumerate(places):
        copy_bytes(target, place * size, rows, index * size, size)


def _goal_leaves(schema: Schema) -> list[int]:
    """The leaves of the goal achieved, the goal desired before and after, and the reward."""
    by_path = {leaf.path: index for index, leaf in enumerate(schema.leaves)}
    goals = [("next_obs", "achieved_goal"), ("obs", "desired_goal"), ("next_obs", "desired_goal")]
    if not (all(path in by_path for path in [*goals, ("reward",)]) and end_flags(schema)):
        raise ValueError(
            "hindsight needs 'reward', 'terminated' or 'truncated', and an 'obs' and 'next_obs' "
            "that are dicts with the arrays 'achieved_goal' and 'desired_goal', "
            f"but the row has {[leaf.name for leaf in schema.leaves]}"
        )
    if len(shapes := {schema.leaves[by_path[path]].shape for path in goals}) > 1:
        raise ValueError(f"hindsight needs achieved and desired goals of one shape, not {shapes}")
    return [by_path[path] for path in [*goals, ("reward",)]]
