"""The collector: it steps the environments, stores each transition and keeps the agent's state."""

import logging
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from rbtorch._casts import in_space
from rbtorch._trees import as_array, map_leaves
from rbtorch.agents import Agent
from rbtorch.training.config.build import Seeds
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments.copies import Copies
from rbtorch.training.environments.processes import Processes
from rbtorch.training.environments.spaces import map_parts
from rbtorch.training.memory import Memory

log = logging.getLogger(__name__)

_with_env_axis, _without_env_axis = itemgetter(None), itemgetter(0)


def make_collector(
    config: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool]
) -> "Collector":
    if config.num_envs == 1:
        return LoneCollector(Copies(config, seeds, run_has_drawn))
    return Collector((Processes if config.parallel else Copies)(config, seeds, run_has_drawn))


class Collector:
    """Collects from several environments, in any of Gymnasium's autoreset modes."""

    #: What each environment shows, along a first axis.
    obs: Any

    def __init__(self, envs: Copies) -> None:
        self.envs = envs
        #: The sum of the rewards that were stored since the reader last set it to 0.
        self.total_reward: Any = 0.0
        #: In next-step mode, the environments that will spend their next step on a reset.
        self._resetting: Any = None

    def start(self, agent: Agent) -> None:
        self._memory = Memory(agent, self.envs.count)
        self.obs = self.envs.reset()

    @property
    def state(self) -> Any:
        """The agent's recurrent state, or None."""
        return self._memory.state

    def step(self, actions: Any, state: Any, extras: Any, store: Callable[..., None]) -> int:
        """Act once in every environment, and return the number of transitions stored."""
        envs, actions = self.envs, self._checked(actions)
        obs, rewards, terminated, truncated = envs.step(actions)
        ended, resetting = terminated | truncated, self._resetting
        skips = resetting is not None and resetting.any()
        if not (skips and resetting.all()):
            store(
                env_mask=~resetting if skips else None,
                obs=self.obs,
                action=actions,
                reward=rewards,
                next_obs=obs,
                terminated=terminated,
                truncated=truncated,
                **(extras or {}),
            )
        self.total_reward += float(rewards.sum())
        if envs.mode is AutoresetMode.NEXT_STEP:
            self._resetting, starting = ended, resetting
        else:
            obs, starting = envs.reset(ended) if ended.any() else obs, ended
        self.obs = obs
        self._memory.advance(state, starting)
        return envs.count - int(resetting.sum()) if skips else envs.count

    def _checked(self, actions: Any) -> Any:
        space, count = self.envs.spaces.action_space, self.envs.count
        if space.shape is None:
            return map_parts(partial(_as_actions, count), space, actions)
        return _as_actions(count, "", space, actions)

    def get_state(self) -> dict[str, Any]:
        return {
            "envs": self.envs.get_state(),
            "resetting": self._resetting,
            "memory": self._memory.get_state(),
            "total_reward": float(self.total_reward),
        }

    def restore(self, state: dict[str, Any]) -> bool:
        """Go back to a saved state. If that fails, start new episodes and return False."""
        self.total_reward = state.get("total_reward", 0.0)
        if state["envs"] is None:
            log.warning("The environments hung as the run stopped, so they start new episodes.")
            return False
        is_exact, self.obs = self.envs.restore(state["envs"])
        if is_exact:
            self._resetting = state.get("resetting")
            self._memory.set_state(state.get("memory"))
        return is_exact

    def close(self) -> None:
        self.envs.close()


class LoneCollector(Collector):
    """A short cut for one environment, where a vector step would cost more than the task's."""

    def step(self, actions: Any, state: Any, extras: Any, store: Callable[..., None]) -> int:
        env, inner = self.envs.outer[0], self.envs.inner[0]
        obs, action = inner.obs, map_leaves(_without_env_axis, self._checked(actions))
        next_obs, reward, terminated, truncated, _ = env.step(action)
        store(
            obs=obs,
            action=action,
            reward=reward,
            next_obs=next_obs,
            terminated=terminated,
            truncated=truncated,
            **(map_leaves(_without_env_axis, extras) if extras else {}),
        )
        self.total_reward += reward
        if ended := terminated or truncated:
            env.reset()
        self.obs = map_leaves(_with_env_axis, inner.obs)
        self._memory.advance(state, np.ones(1, bool) if ended else None)
        return 1


def _as_actions(count: int, name: str, space: Any, values: Any) -> np.ndarray:
    actions = as_array(values)
    if actions.dtype != space.dtype:
        actions = in_space(actions, space, "the agent chose an action")
    if actions.shape != (count, *space.shape):
        raise ValueError(
            f"the agent chose actions of shape {list(actions.shape)}, but {count} of {space} "
            f"have the shape {[count, *space.shape]}"
        )
    return actions
