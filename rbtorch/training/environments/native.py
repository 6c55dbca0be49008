"""A Gymnasium `VectorEnv` as the collector needs it, whether it returns arrays or tensors."""

import logging
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from torch import Tensor

from rbtorch._gym import layers
from rbtorch._trees import as_array, leaves, map_leaves, stack_rows, where_rows
from rbtorch.agents.parts.placement import sent_to, widest_float
from rbtorch.training.config.build import make_vector_env, spaces_of
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments import masks
from rbtorch.training.environments.attributes import Snapshots
from rbtorch.training.environments.checked import copier
from rbtorch.training.environments.scores import Scores
from rbtorch.training.environments.spaces import Spaces, map_parts
from rbtorch.training.environments.vector_makers import GOES_ON, VectorTask
from rbtorch.training.normalisation import wrapper_statistics

log = logging.getLogger(__name__)


class Native:
    """What it returns are copies, which are arrays unless the simulator is on an accelerator."""

    def __init__(self, config: EnvConfig, seed: int, device: str, threads: int) -> None:
        self._config, self._name, self.seed = config, config.id, seed % 2**30
        self.first: VectorEnv = make_vector_env(config, self.seed, threads)
        self.count, self.spaces = self.first.num_envs, spaces_of(config, self.first)
        self._task = next((e for e in layers(self.first) if isinstance(e, VectorTask)), None)
        self._own_space = Spaces.of(self.first).observation_space
        self._copy = copier(self._own_space, f"{self._name} returned an observation")
        self._snapshots, self._device = Snapshots(self.first), torch.device(device)
        #: Where the simulator keeps its tensors, or None if it returns arrays.
        self.tensor_device: torch.device | None = None
        #: Whether its tensors stay on an accelerator, where reading one would stall the host.
        self.stays_on_device = False
        declared = self.first.metadata.get("autoreset_mode")
        self.mode = _as_mode(declared or AutoresetMode.NEXT_STEP, self._name)
        self._is_guessed, self.is_quiet = declared is None, False
        self._lacks_final: Any = False
        self._obs: Any = None
        #: The steps so far, which also vary the seed of a later reset.
        self.steps = 0

    def reset(self, mask: Any = None) -> Any:
        """Reset all the environments, or those in `mask`, and return every observation."""
        if mask is not None:
            obs, info = self.first.reset(options={"reset_mask": self._for_simulator(mask)})
            self._obs = where_rows(mask, self._observed(obs, info), self._obs)
            return self._obs
        kinds = type(layers(self.first)[0]).__mro__  # EnvPool takes its seed when it is made.
        is_seeded = any(each.__module__.startswith("envpool") for each in kinds)
        obs, info = self.first.reset(seed=None if is_seeded else self.seed + self.steps % 2**29)
        first = next(leaves(obs))[1]
        self.tensor_device = first.device if isinstance(first, Tensor) else None
        self.stays_on_device = self._device.type != "cpu" and not getattr(first, "is_cpu", True)
        self._offers_mask = masks.offers_mask(obs, info)
        self._obs = self._observed(obs, info)
        self.scores = Scores(self.count, self._device if self.stays_on_device else None)
        if self._is_guessed and not (self.steps or self.is_quiet):
            log.warning(
                f'{self._name} does not declare metadata["autoreset_mode"]. It is taken to reset '
                'on the step after an episode ends, unless its info has "final_obs". If it resets '
                "within the same step, the first transition of each episode is lost, and the last "
                "one leads to the wrong observation."
            )
        return self._obs

    def step(self, actions: Any) -> tuple[Any, ...]:
        """The observations, those that the transitions lead to, the rewards, and the two flags."""
        obs, rewards, *flags, info = self.first.step(map_leaves(self._for_simulator, actions))
        self.steps += 1
        obs, rewards = self._observed(obs, info), self._numbers(rewards, "reward")
        terminated, truncated = (self._numbers(each, "flag") != 0 for each in flags)
        if not self.stays_on_device and not np.isfinite(rewards).all():
            raise FloatingPointError(f"{self._name} returned a reward that is NaN or infinite")
        final = info.get("final_obs", info.get("final_observation"))
        if self._is_guessed and final is not None:
            self.mode = AutoresetMode.SAME_STEP
        ended, next_obs = terminated | truncated, obs
        if self.mode is AutoresetMode.SAME_STEP and (self.stays_on_device or ended.any()):
            next_obs = self._final_observations(final, info, ended, obs)
        own = rewards if self._task is None else self._numbers(self._task.take_rewards(), "reward")
        self.scores.add(own, ended, info.get(GOES_ON), self.mode is AutoresetMode.NEXT_STEP)
        self._obs, self.info = obs, info
        return obs, next_obs, rewards, terminated, truncated

    def take_episodes(self) -> list[tuple[float, int]]:
        """The return and length of each game that ended since the last call."""
        if not self.is_quiet and self._lacks_final:
            self.is_quiet = True
            log.warning(
                f'{self._name} resets within a step, but gives no info["final_obs"]. The '
                "observation before an episode's last step stands in for it. That is harmless "
                "after a termination, but a time limit bootstraps from a state one step too early."
            )
        return [(score, length) for _, score, length in self.scores.take()]

    def offers_mask(self) -> bool:
        return self._offers_mask

    def wrapper_statistics(self) -> list[dict[str, Any]]:
        return wrapper_statistics(self.first)

    def get_state(self) -> dict[str, Any]:
        state = {"steps": self.steps, "simulator": self._snapshots.take()}
        if state["simulator"] is None:
            return state | {"wrappers": self._snapshots.of_wrappers()}
        return state | {"obs": self._obs, "scores": self.scores.get_state(), "mode": self.mode.name}

    def restore(self, state: dict[str, Any]) -> tuple[bool, Any]:
        """Whether the saved episodes go on, and the observations of these or of new ones."""
        self.steps = state["steps"]
        if state["simulator"] is None:
            log.warning(
                f"The state of {self._name} cannot be restored, so its episodes are closed as "
                "truncated and new ones start. The run will differ from one that was never stopped."
            )
            self._snapshots.restore_wrappers(state["wrappers"])
            return False, self.reset()
        self._snapshots.restore(state["simulator"], self.tensor_device)
        self.scores.set_state(state["scores"])
        self._obs, self.mode = map_leaves(self.placed, state["obs"]), AutoresetMode[state["mode"]]
        return True, self._obs

    def close(self) -> None:
        self.first.close()

    def _final_observations(self, final: Any, info: dict[str, Any], ended: Any, obs: Any) -> Any:
        if final is None:
            self._lacks_final = self._lacks_final | ended.any()
            return where_rows(ended, self._obs, obs)
        if isinstance(final, list) or getattr(final, "dtype", None) == np.object_:
            # Gymnasium's own vector environments list them, with None for the others.
            rows = np.flatnonzero(as_array(ended))
            found = stack_rows([map_leaves(as_array, final[row]) for row in rows] or [final[0]])
            places = np.maximum(np.cumsum(as_array(ended)) - 1, 0)
            final = map_leaves(lambda part: part[places], found) if len(rows) else obs
        known = {masks.KEY: np.ones(1)} | info.get("final_info", {})
        return where_rows(ended, self._observed(final, known, ended), obs)

    def _observed(self, obs: Any, info: dict[str, Any], rows: Any = None) -> Any:
        """`rows` marks the environments whose values count, if not all do."""
        checked = map_parts(self._with_env_axis, self._own_space, obs)
        if not self.stays_on_device:
            zeroed = checked if rows is None else map_leaves(partial(_only, rows), checked)
            checked = self._copy(zeroed)
        if not self._config.action_mask:
            return checked
        shape = (self.count, *self.spaces.observation_space[masks.KEY].shape)  # type: ignore[index]
        if rows is not None and np.shape(info[masks.KEY]) != shape:
            info = {masks.KEY: np.ones(shape)}
        masked = masks.with_mask(checked, info, shape, self._name)
        return masked | {masks.KEY: self.placed(masked[masks.KEY])}

    def _with_env_axis(self, name: str, space: Any, values: Any) -> Any:
        if tuple(np.shape(values)) != (self.count, *space.shape):
            raise ValueError(
                f"{self._name} returned {name} of shape {list(np.shape(values))}, but "
                f"{self.count} environments with {space} need {[self.count, *space.shape]}"
            )
        if not self.stays_on_device:
            return as_array(values)
        return as_space_dtype(self.placed(values), space).clone()

    def _numbers(self, values: Any, what: str) -> Any:
        if int(np.prod(np.shape(values))) != self.count:
            raise ValueError(
                f"{self._name} returned a {what} of shape {list(np.shape(values))}, but it must "
                f"have one number for each of the {self.count} environments"
            )
        return self.placed(values).reshape(self.count) * 1  # A copy, and never of booleans.

    def placed(self, values: Any) -> Any:
        """`values` as an array, or as a tensor if the simulator's stay on an accelerator."""
        if not self.stays_on_device:
            return as_array(values)
        if isinstance(values, Tensor):
            return values.detach().to(self._device)
        return sent_to(self._device, np.array(values))

    def _for_simulator(self, values: Any) -> Any:
        """A copy, since some simulators clip an action in place."""
        if self.tensor_device is None:
            return np.array(values)
        return torch.as_tensor(values).to(self.tensor_device, copy=True)


def as_space_dtype(values: Any, space: Any) -> Tensor:
    dtype = torch.from_numpy(np.empty(0, space.dtype)).dtype
    return values.to(widest_float(values.device) if dtype == torch.float64 else dtype)


def _only(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return where_rows(rows, values, np.zeros((), values.dtype))


def _as_mode(declared: Any, name: str) -> AutoresetMode:
    spelling = str(getattr(declared, "value", declared)).lower().replace("_", "").replace("-", "")
    for mode in AutoresetMode:
        if mode.value.lower() == spelling:
            return mode
    raise ValueError(f'metadata["autoreset_mode"] of {name} must be an AutoresetMode: {declared!r}')
