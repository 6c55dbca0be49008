"""Collectors: they step environments and write each real transition to the buffer."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from rbtorch._trees import map_leaves
from rbtorch.envs import ContinuingTask
from rbtorch.replay import TorchReplayBuffer
from rbtorch.training.config.build import make_env
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments.resumable import ResumableEnv

_with_env_axis, _without_env_axis = itemgetter(None), itemgetter(0)


class Collector:
    """One environment, stepped directly: a vector wrapper would cost more than the step."""

    def __init__(self, config: EnvConfig, seed: int, run_has_drawn: Callable[[], bool]) -> None:
        seeds = np.random.SeedSequence(seed).generate_state(config.num_envs).tolist()
        self.resumables = [
            ResumableEnv(make_env(config), each, config.id, run_has_drawn) for each in seeds
        ]
        # `ResumableEnv` is inside, so that it sees the task's own episodes and returns.
        self.envs: list[gym.Env] = [
            ContinuingTask(each, reset_cost=config.reset_cost) if config.continuing else each
            for each in self.resumables
        ]
        #: The sum of all the rewards that were stored.
        self.total_reward = 0.0

    def reset(self) -> None:
        self.envs[0].reset()

    def observe(self) -> Any:
        """What each environment shows, along a first axis."""
        return map_leaves(_with_env_axis, self.resumables[0].obs)

    def step(self, actions: Any, extras: dict[str, Any], buffer: TorchReplayBuffer) -> int:
        """Act once in every environment, and return the number of rows written."""
        env, obs = self.envs[0], self.resumables[0].obs
        action = map_leaves(_without_env_axis, actions)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        buffer.add(
            obs=obs,
            action=action,
            reward=reward,
            next_obs=next_obs,
            terminated=terminated,
            truncated=truncated,
            **(extras and map_leaves(_without_env_axis, extras)),
        )
        self.total_reward += float(reward)
        if terminated or truncated:
            env.reset()
        return 1

    def take_episodes(self) -> list[tuple[float, int]]:
        """The return and length of each game that ended since the last call."""
        episodes = []
        for resumable in self.resumables:
            episodes += resumable.finished
            resumable.finished.clear()
        return episodes

    def get_state(self) -> dict[str, Any]:
        return {"envs": [resumable.get_state() for resumable in self.resumables]}

    def restore(self, state: dict[str, Any]) -> bool:
        """Go back to a saved state. If that fails, start new episodes and return False."""
        pairs = zip(self.resumables, state["envs"], strict=True)
        restored = [resumable.restore(saved) for resumable, saved in pairs]
        if not all(restored):
            for resumable in self.resumables:
                resumable.abandon_game()
            self.reset()
        return all(restored)

    def close(self) -> None:
        for env in self.envs:
            env.close()


class VectorCollector(Collector):
    """Several environments behind Gymnasium's vector interface, in any autoreset mode."""

    def __init__(self, config: EnvConfig, seed: int, run_has_drawn: Callable[[], bool]) -> None:
        super().__init__(config, seed, run_has_drawn)
        self._mode = AutoresetMode[config.autoreset_mode.upper()]
        makers: list[Any] = [lambda env=env: env for env in self.envs]
        self._vector: Any = SyncVectorEnv(makers, autoreset_mode=self._mode)
        self._obs: Any = None
        #: In next-step mode, the environments that will spend their next step on a reset.
        self._resetting = np.zeros(config.num_envs, bool)

    def reset(self) -> None:
        self._obs, _ = self._vector.reset()
        self._resetting = np.zeros_like(self._resetting)

    def observe(self) -> Any:
        return self._obs

    def step(self, actions: Any, extras: dict[str, Any], buffer: TorchReplayBuffer) -> int:
        obs, rewards, terminated, truncated, infos = self._vector.step(actions)
        ended, real, next_obs = terminated | truncated, ~self._resetting, obs
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            finals = zip(ended, infos["final_obs"], self.resumables, strict=True)
            next_obs = self._stack([last if end else each.obs for end, last, each in finals])
        if real.any():
            buffer.add(
                env_mask=None if real.all() else real,
                obs=self._obs,
                action=actions,
                reward=rewards,
                next_obs=next_obs,
                terminated=terminated,
                truncated=truncated,
                **extras,
            )
        self.total_reward += float(rewards.sum())
        if self._mode is AutoresetMode.NEXT_STEP:
            self._resetting = ended
        elif self._mode is AutoresetMode.DISABLED and ended.any():
            obs, _ = self._vector.reset(options={"reset_mask": ended})
        self._obs = obs
        return int(real.sum())

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "resetting": self._resetting}

    def restore(self, state: dict[str, Any]) -> bool:
        if not super().restore(state):
            return False
        self._obs = self._stack([resumable.obs for resumable in self.resumables])
        self._resetting = state["resetting"]
        # Gymnasium has no public way to say that an environment is waiting for its reset.
        self._vector._autoreset_envs = self._resetting.copy()
        return True

    def _stack(self, observations: list[Any]) -> Any:
        space = self._vector.single_observation_space
        out: Any = create_empty_array(space, len(observations))
        return concatenate(space, observations, out)
