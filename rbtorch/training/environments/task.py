"""The layer beneath a user's wrappers, which sees the task's own rewards and endings."""

from typing import Any

import gymnasium as gym

from rbtorch._gym import scalar


def is_atari(simulator: Any) -> bool:
    return _descends_from(simulator, "ale_py.env")


def keeps_its_world(simulator: Any) -> bool:
    """BipedalWalker reuses its Box2D world, whose hidden state changes later episodes."""
    return _descends_from(simulator, "gymnasium.envs.box2d.bipedal_walker")


def _descends_from(simulator: Any, module: str) -> bool:
    return any(each.__module__ == module for each in type(simulator).__mro__)


class Task(gym.Wrapper):
    """Follows a whole game, whatever the wrappers above make of its rewards and its ends."""

    def __init__(self, env: gym.Env, name: str) -> None:
        super().__init__(env)
        self._source = f"{name} returned a reward or flag"
        #: Whether the task itself has ended the game.
        self.is_over = True
        #: Set when `info["lives"]` falls; the reader clears it.
        self.lost_life = False
        #: While set, a reset leaves a game that is not over as it is.
        self.hold_game = False
        #: For each real reset since the reader cleared this list, the reward not taken by then.
        self.restarts: list[float] = []
        self._untaken = 0.0
        self._latest: tuple[Any, dict[str, Any]] = (None, {})
        self._lives: Any = None
        self._abandoned = False
        self._is_atari, self._needs_seed = is_atari(env.unwrapped), True
        self._keeps_its_world = keeps_its_world(env.unwrapped)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if self.hold_game and not self.is_over:
            return self._latest[0], dict(self._latest[1])
        if self._is_atari and not self._needs_seed:
            seed = None  # A seed reloads the ROM, so the emulator's own stream goes on instead.
        if self._keeps_its_world:
            walker: Any = self.unwrapped
            walker._destroy()
            walker.world = type(walker.world)()
        self._latest = self.env.reset(seed=seed, options=options)
        self._lives = self._latest[1].get("lives")
        self.restarts.append(self._untaken)
        self.is_over = self._abandoned = self._needs_seed = False
        return self._latest

    def step(self, action: Any) -> Any:
        if self._abandoned:
            return self._latest[0], 0.0, False, True, dict(self._latest[1])
        obs, *numbers, info = self.env.step(action)
        reward, terminated, truncated = (scalar(each, self._source) for each in numbers)
        self._untaken += float(reward)
        self.is_over = bool(terminated or truncated)
        lives = info.get("lives")
        if isinstance(lives, int | float) or getattr(lives, "ndim", None) == 0:
            self.lost_life |= self._lives is not None and bool(lives < self._lives)
            self._lives = lives
        self._latest = obs, info
        return obs, reward, terminated, truncated, info

    def take_reward(self) -> float:
        reward, self._untaken = self._untaken, 0.0
        return reward

    def abandon(self) -> None:
        """End the game, also for a wrapper that resets only once a step says that it is over."""
        self.is_over, self._abandoned = True, self._latest[0] is not None

    def obey_next_seed(self) -> None:
        self._needs_seed = True
