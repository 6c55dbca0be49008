"""An Atari game as one episode a life."""

from typing import Any, SupportsFloat

import gymnasium as gym

from rbtorch._checks import flag


class AtariLives(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """A wrapper that makes each life of an Atari game an episode.

    Args:
        env: An Atari environment.
        end_episode: Whether a lost life terminates the episode. The next reset then continues the
            game.
        fire: Whether an episode starts by pressing FIRE, which some games wait for.
    """

    def __init__(self, env: gym.Env, *, end_episode: bool = True, fire: bool = True) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, end_episode=end_episode, fire=fire)
        gym.Wrapper.__init__(self, env)
        if not hasattr(env.unwrapped, "get_action_meanings"):
            raise ValueError(f"AtariLives needs an Atari game, not {env.unwrapped}")
        meanings = env.unwrapped.get_action_meanings()
        self._end_episode = flag("end_episode", end_episode)
        self._fires = flag("fire", fire) and "FIRE" in meanings
        self._first_action = meanings.index("FIRE") if self._fires else 0
        self._lives, self._plays_on = 0, False

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        obs, reward, terminated, truncated, info = self.env.step(action)
        # Some games show no lives for a few frames before they end.
        lost_life, self._lives = 0 < info["lives"] < self._lives, info["lives"]
        self._plays_on = self._end_episode and lost_life and not (terminated or truncated)
        return obs, reward, terminated or self._plays_on, truncated, info

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        is_over = not self._plays_on
        if self._plays_on:
            obs, _, terminated, truncated, info = self.env.step(self._first_action)
            is_over = terminated or truncated
        if is_over:
            obs, info = self.env.reset(seed=seed, options=options)
            if self._fires:
                obs, _, _, _, info = self.env.step(self._first_action)
        self._lives, self._plays_on = info["lives"], False
        return obs, info
