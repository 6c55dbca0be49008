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
from rbtorch.training.config.build import Seeds, is_lone
from rbtorch.training.config.keys import Config, EnvConfig
from rbtorch.training.environments.copies import Copies
from rbtorch.training.environments.native import Native, as_space_dtype
from rbtorch.training.environments.processes import Processes
from rbtorch.training.environments.spaces import map_parts
from rbtorch.training.memory import Memory

log = logging.getLogger(__name__)

_with_env_axis, _without_env_axis = itemgetter(None), itemgetter(0)


def make_collector(
    config: Config, env: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool]
) -> "Collector":
    if env.vector != "copies":
        return Collector(Native(env, seeds.env, config.device, config.threads))
    if is_lone(env):
        return LoneCollector(Copies(env, seeds, run_has_drawn))
    return Collector((Processes if env.parallel else Copies)(env, seeds, run_has_drawn))


class Collector:
    """Collects from several environments, in any of Gymnasium's autoreset modes."""

    #: What each environment shows, along a first axis.
    obs: Any

    def __init__(self, envs: Copies | Native) -> None:
        self.envs: Any = envs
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
        """Act once in every environment, and return the number of steps that this counts for."""
        envs, actions, resetting = self.envs, self._checked(actions), self._resetting
        obs, next_obs, rewards, terminated, truncated = envs.step(actions)
        # On an accelerator, asking whether a flag is set would make the host wait.
        blind = envs.stays_on_device
        real = ~resetting if resetting is not None and (blind or resetting.any()) else None
        if real is None or blind or real.any():
            store(
                env_mask=real,
                obs=self.obs,
                action=actions,
                reward=rewards,
                next_obs=next_obs,
                terminated=terminated,
                truncated=truncated,
                **(extras or {}),
            )
        ended = terminated | truncated
        if real is not None:
            ended, rewards = ended & real, rewards * real
        self.total_reward += rewards.sum() if blind else float(rewards.sum())
        if envs.mode is AutoresetMode.NEXT_STEP:
            self._resetting, starting = ended, resetting
        else:
            self._resetting, starting = None, ended
            if envs.mode is AutoresetMode.DISABLED and ended.any():
                obs = envs.reset(ended)
        self.obs = obs
        self._memory.advance(state, starting)
        # With tensors a step that resets counts too, so that every device makes the same updates.
        return envs.count if real is None or envs.tensor_device else int(real.sum())

    def _checked(self, actions: Any) -> Any:
        envs, space = self.envs, self.envs.spaces.action_space
        if space.shape is None:
            return map_parts(partial(_as_actions, envs), space, actions)
        return _as_actions(envs, "", space, actions)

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
            if self._resetting is not None and self.envs.tensor_device:
                self._resetting = self.envs.placed(self._resetting)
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


def _as_actions(envs: Any, name: str, space: Any, values: Any) -> Any:
    actions, count = envs.placed(values) if envs.stays_on_device else as_array(values), envs.count
    if envs.stays_on_device:
        actions = as_space_dtype(actions, space)
    elif actions.dtype != space.dtype:
        actions = in_space(actions, space, "the agent chose an action")
    if actions.shape != (count, *space.shape):
        raise ValueError(
            f"the agent chose actions of shape {list(actions.shape)}, but {count} of {space} "
            f"have the shape {[count, *space.shape]}"
        )
    return actions
