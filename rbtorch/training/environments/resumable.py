"""A wrapper that can put an environment back in mid-episode."""

import hashlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from rbtorch._trees import stack_rows
from rbtorch.training.config.build import bare_finite_mdp
from rbtorch.training.environments.attributes import EnvMemory, Snapshots
from rbtorch.training.environments.checked import CheckedEnv
from rbtorch.training.random_streams import GlobalStreams

#: A game longer than this is not replayed on resuming, so that its record stays small.
MAX_REPLAYED_STEPS = 200_000
#: For this many steps of its first episode, an environment is watched for global random draws.
_STEPS_WATCHED = 100
#: Where a game stands.
_PROGRESS = ("obs", "episode_return", "awaits_reset", "_length", "_in_game", "_lost_life")


class ResumableEnv(CheckedEnv):
    """Seeds every episode, and keeps a game's actions and what the environment began it with.

    An environment with `get_state` and `set_state` is restored by those. Any other is restored by
    playing the actions again. For that, one that draws from the global RNGs needs a set of its
    own. Swapping those in is slow, so it is done only at the very start, and once this environment
    has drawn from them or `run_has_drawn()`.
    """

    def __init__(
        self,
        env: gym.Env,
        seed: int,
        name: str,
        run_has_drawn: Callable[[], bool],
        *,
        is_one_of_many: bool = False,
    ) -> None:
        super().__init__(env, name)
        self.seed_spaces(seed)
        #: After `restore`, the attributes that may not be as they were.
        self.unrestored: list[str] = []
        self._seeds = np.random.default_rng(seed)
        self._mdp = bare_finite_mdp(env)
        self._memory = EnvMemory(env)
        self._snapshots = Snapshots(env)
        self._run_has_drawn = run_has_drawn
        #: Seeding takes as long as a few steps, so among many, a known task's RNG just goes on.
        self._keeps_its_rng = is_one_of_many and self._memory.is_empty
        self._draws = False
        self._streams: GlobalStreams | None = None
        self._start: dict[str, Any] = {}
        self._actions: list[Any] = []
        #: Whether the latest step ended an episode.
        self.awaits_reset = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if not (self._draws or self._memory.is_empty):
            self._draws = self._has_drawn() or self._run_has_drawn()
        if seed is None and (self._draws or not (self._keeps_its_rng and self._start)):
            seed = self._next_seed()
        return self._reset(seed, options)

    def _reset(self, seed: Any, options: Any = None) -> tuple[Any, dict[str, Any]]:
        is_first = not self._start
        memory = None if is_first else self._memory.copy()
        rng = self.np_random.bit_generator.state if seed is None else None
        self._streams = None
        if self._draws or (is_first and not self._memory.is_empty):
            self._streams = GlobalStreams(seed)
            with self._streams:
                result = super().reset(seed=seed, options=options)
        else:
            result = super().reset(seed=seed, options=options)
        if is_first:
            self._memory.mark()
        if self._game_is_new:
            self._actions = []
            self._start = {
                "seeds": self._seeds.bit_generator.state,
                "episode_seed": seed,
                "rng": rng,
                "memory": memory,
                "draws": self._draws,
            }
        self.awaits_reset = False
        return result

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._mdp is None and self._length < MAX_REPLAYED_STEPS:
            self._actions.append(self._copy_action(action))
        if self._streams is None:
            result = super().step(action)
        else:
            with self._streams:
                result = super().step(action)
            if self._length == _STEPS_WATCHED and not (self._draws or self._has_drawn()):
                self._streams = None
        self.awaits_reset = result[2] or result[3]
        return result

    def _next_seed(self) -> int:
        return int(self._seeds.integers(2**31))

    def _has_drawn(self) -> bool:
        return self._streams is not None and self._streams.drawn_from(count_torch=True)

    def get_state(self) -> dict[str, Any]:
        if self._mdp is not None:
            return {"mdp": self._mdp.get_state()}
        if (snapshot := self._snapshots.take()) is not None:
            return {
                "snapshot": snapshot,
                "own": {name: getattr(self, name) for name in _PROGRESS},
                "seeds": self._seeds.bit_generator.state,
                "draws": self._draws,
                "streams": self._streams and self._streams.get_state(),
            }
        memory = self._start["memory"]
        return {
            **self._start,
            "memory": None if memory is None else self._memory.changes_in(memory),
            "actions": stack_rows(self._actions) if self._actions else None,
            "awaits_reset": self.awaits_reset,
            "draws_by_now": self._draws,
            "fingerprint": self._fingerprint(),
            "attributes": self._memory.fingerprint(),
        }

    def restore(self, state: dict[str, Any]) -> bool:
        """Go from the first reset to a saved state. False if the game did not repeat itself."""
        if self._mdp is not None:
            self._mdp.set_state(state["mdp"])
            self.obs = self._copy_obs(self._mdp.state)
            return True
        self._seeds.bit_generator.state = state["seeds"]
        self._draws = state.get("draws", False)
        if "snapshot" in state:
            self._restore_snapshot(state)
            return True
        memory = state.get("memory", {})
        if memory is not None:  # Or else the saved game is the first, which has just begun.
            self.abandon_game()
            self._memory.restore(memory)
            if self.task and "memory" not in state:
                self.task.obey_next_seed()
            if state["episode_seed"] is None:
                self.np_random.bit_generator.state = state["rng"]
            self._reset(state["episode_seed"])
        if state["actions"] is not None:
            self._replay(state["actions"], state.get("awaits_reset", True))
        self.finished.clear()
        self.unrestored = self._memory.unrestored(state.get("attributes"))
        same_streams = self._draws == state.get("draws_by_now", False)
        return same_streams and self._fingerprint() == state["fingerprint"]

    def _restore_snapshot(self, state: dict[str, Any]) -> None:
        self._snapshots.restore(state["snapshot"])
        vars(self).update(state["own"])
        self._streams = None
        if state["streams"]:
            with GlobalStreams(0) as self._streams:
                pass
            self._streams.set_state(state["streams"])

    def _replay(self, actions: Any, awaits_reset: bool) -> None:
        for action in iterate(batch_space(self.action_space, 1), actions):
            if self.awaits_reset:
                self._next_life()
                if self._game_is_new:
                    return
            self.step(action)
        if self.awaits_reset and not awaits_reset:
            self._next_life()

    def _next_life(self) -> None:
        self._draws = self._draws or self._has_drawn()
        self._reset(self._next_seed())

    def _fingerprint(self) -> list[Any]:
        flat = np.asarray(spaces.flatten(self.observation_space, self.obs))
        return [self._length, self.episode_return, hashlib.sha256(flat.tobytes()).hexdigest()]
