"""`env.normalize`: running statistics, applied between the buffer and the agent.

The rules are those of Stable-Baselines3's `VecNormalize`.
"""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from rbtorch._gym import layers
from rbtorch._trees import as_array, map_leaves
from rbtorch.agents.parts.placement import sent_to
from rbtorch.replay import Batch
from rbtorch.training.environments.spaces import map_parts

_LIMIT = 10.0
_EPSILON = 1e-8
#: An average-reward agent has no discount, and its return would grow without end.
_GAMMA_WITHOUT_DISCOUNT = 0.99


def normalised_space(space: Space) -> Space:
    """The observations as the agent gets them."""
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, normalised_space(part)) for key, part in space.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(normalised_space, space))
    return spaces.Box(-_LIMIT, _LIMIT, space.shape) if _is_scaled(space) else space


def _is_scaled(space: Space) -> bool:
    """Not choices or flags, nor images, which the networks scale themselves."""
    if not isinstance(space, spaces.Box) or space.dtype == bool:
        return False
    return not (space.dtype == np.uint8 and len(space.shape) > 1)


def moments_as_json(moments: Any) -> dict[str, Any]:
    """Of a `RunningMeanStd`, or anything with its `mean` and `var`."""
    mean, var = as_array(moments.mean), as_array(moments.var)
    count = float(getattr(moments, "count", 0))
    return {"mean": mean.tolist(), "var": var.tolist(), "dtype": mean.dtype.name, "count": count}


def restore_moments(moments: Any, saved: dict[str, Any]) -> None:
    mean, var = (np.array(saved[name], saved["dtype"]) for name in ("mean", "var"))
    moments.mean, moments.var = mean, var
    if saved.get("count"):
        moments.count = saved["count"]


def normalising_wrappers(env: Any) -> list[Any]:
    return [each for each in layers(env) if hasattr(getattr(each, "obs_rms", None), "var")]


def wrapper_statistics(env: Any) -> list[dict[str, Any]]:
    return [_statistics_of(each, env) for each in normalising_wrappers(env)]


def _statistics_of(wrapper: Any, env: gym.Env) -> dict[str, Any]:
    """With an "epsilon" if a policy can stand in for the wrapper: nothing later alters its work."""
    later = layers(env)[len(layers(wrapper)) :]
    is_last = type(wrapper) is gym.wrappers.NormalizeObservation and all(
        each.observation_space is wrapper.observation_space
        and not isinstance(each, gym.ObservationWrapper)
        for each in later
    )
    return moments_as_json(wrapper.obs_rms) | ({"epsilon": wrapper.epsilon} if is_last else {})


class Scaler:
    """The running mean and variance of one array. They stay on the device that it comes from."""

    def __init__(self, shape: Any, *, epsilon: float = _EPSILON, limit: float = _LIMIT) -> None:
        self.mean: Any = np.zeros(shape)
        self.var: Any = np.ones(shape)
        self.count: Any = 1e-4
        self._epsilon, self._limit = epsilon, limit
        self._tensors: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def add(self, rows: Any, mask: Any = None) -> None:
        """Count `rows`, or those where `mask` is true."""
        if isinstance(rows, Tensor) and not isinstance(self.mean, Tensor):
            self.mean, self.var = (sent_to(rows.device, np.array(a)) for a in (self.mean, self.var))
        rows = rows.to(self.mean.dtype) if isinstance(rows, Tensor) else rows.astype(np.float64)
        if mask is not None:  # Without indexing, whose result an accelerator would have to count.
            counted = mask.to(rows.dtype) if isinstance(mask, Tensor) else mask
            count = counted.sum()
            shares = counted / (count + (count == 0))
            mean = (shares * rows).sum(0)
            var = (shares * (rows - mean) ** 2).sum(0)
        elif (count := len(rows)) == 1:  # A mean would take longer than a step of CartPole.
            mean, var = rows[0], 0.0
        else:
            mean = rows.mean(0)
            var = ((rows - mean) ** 2).mean(0)
        total, shift = self.count + count, mean - self.mean
        squares = self.var * self.count + var * count + shift**2 * self.count * count / total
        self.mean, self.var, self.count = self.mean + shift * count / total, squares / total, total
        self._tensors = {}

    def __call__(self, values: Any) -> Any:
        """An array or tensor, with any leading axes, as standard scores in float32."""
        if not isinstance(values, Tensor):
            mean, std = as_array(self.mean), np.sqrt(as_array(self.var) + self._epsilon)
            return np.asarray(((values - mean) / std).clip(-self._limit, self._limit), np.float32)
        mean, std = self.tensors(values.device)
        return ((values.to(mean.dtype) - mean) / std).clamp(-self._limit, self._limit).float()

    def tensors(self, device: torch.device) -> tuple[Any, Any]:
        """The mean and standard deviation. A strict export needs them made beforehand."""
        if device not in self._tensors:
            both = self.mean, (self.var + self._epsilon) ** 0.5
            mean, std = (
                each.to(device) if isinstance(each, Tensor) else sent_to(device, np.array(each))
                for each in both
            )
            self._tensors[device] = mean, std
        return self._tensors[device]

    def fix(self, device: torch.device) -> None:
        self.tensors(torch.device("cpu")), self.tensors(torch.empty(0, device=device).device)

    def set_state(self, saved: dict[str, Any]) -> None:
        restore_moments(self, saved)
        self._tensors = {}


class ObservationNormaliser:
    """Turns observations from `space`, alone or in batches, into those of `normalised_space`."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._scalers: dict[str, Scaler] = {}
        map_parts(self._add_scaler, space, space)

    def _add_scaler(self, name: str, space: Space, _: Any) -> None:
        if _is_scaled(space):
            self._scalers[name] = Scaler(space.shape)

    @property
    def has_effect(self) -> bool:
        return bool(self._scalers)

    def __call__(self, obs: Any) -> Any:
        return map_parts(self._scale, self._space, obs)

    def _scale(self, name: str, space: Space, values: Any) -> Any:
        return self._scalers[name](values) if name in self._scalers else values

    def add(self, rows: Any) -> None:
        map_parts(self._add, self._space, rows)

    def _add(self, name: str, space: Space, rows: np.ndarray) -> None:
        if name in self._scalers and len(rows):
            self._scalers[name].add(rows)

    def fix(self, device: torch.device) -> None:
        for each in self._scalers.values():
            each.fix(device)

    def get_state(self) -> dict[str, Any]:
        return {name: moments_as_json(each) for name, each in self._scalers.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, each in self._scalers.items():
            each.set_state(state[name])


class RewardNormaliser:
    """Divides rewards by the standard deviation of the discounted return so far in an episode."""

    def __init__(self, gamma: float, num_envs: int, n_step: int | None) -> None:
        self._gamma = gamma if gamma < 1 else _GAMMA_WITHOUT_DISCOUNT
        self._limit = _LIMIT * (n_step or 1)
        self.scaler = Scaler(())
        #: One for each environment.
        self.returns: Any = np.zeros(num_envs)

    def __call__(self, rewards: torch.Tensor) -> torch.Tensor:
        std = self.scaler.tensors(rewards.device)[1].to(torch.result_type(rewards, 1.0))
        return (rewards / std).clamp(-self._limit, self._limit)

    def add_step(self, step: dict[str, Any]) -> None:
        """Count the transitions that were just added to the buffer."""
        reward, real = step["reward"], step.get("env_mask")
        if isinstance(reward, Tensor) and not isinstance(self.returns, Tensor):
            self.returns = sent_to(reward.device, self.returns)
        returns = self.returns * self._gamma + reward
        self.scaler.add(returns, real)
        # An environment that spends its step on a reset has ended, so its return stays 0.
        returns = returns if real is None else returns * real
        self.returns = returns * ((step["terminated"] | step["truncated"]) == 0)

    def add_transitions(self, rewards: np.ndarray, ended: np.ndarray, envs: np.ndarray) -> None:
        """Count transitions that are in order of time within each of their environments."""
        returns = np.empty(len(envs))
        for index, env in enumerate(envs.tolist()):
            returns[index] = self.returns[env] * self._gamma + rewards[index]
            self.returns[env] = 0.0 if ended[index] else returns[index]
        self.scaler.add(returns)

    def add_recording(self, rewards: np.ndarray, ended: np.ndarray) -> None:
        returns, total = [], 0.0
        for reward, is_last in zip(rewards.tolist(), ended.tolist(), strict=True):
            returns.append(total := total * self._gamma + reward)
            total *= not is_last
        self.scaler.add(np.array(returns))


class Normaliser:
    """Either kind or both. The buffer keeps raw rows, so a batch gets the latest statistics."""

    def __init__(
        self,
        observations: ObservationNormaliser | None,
        rewards: RewardNormaliser | None,
        device: torch.device,
    ) -> None:
        self.observations, self.rewards, self._device = observations, rewards, device

    def observe(self, obs: Any) -> Any:
        """Count what the environments show, and return it as the agent gets it."""
        if self.observations is not None:
            self.observations.add(obs)
        return self.for_agent(obs)

    def for_agent(self, obs: Any) -> Any:
        """Observations `[envs, ...]` as tensors of their own, normalised and on its device."""
        return map_leaves(self._sent, obs if self.observations is None else self.observations(obs))

    def _sent(self, values: Any) -> Tensor:
        if isinstance(values, Tensor):
            return values.to(self._device, copy=True)
        return sent_to(self._device, np.array(values))

    def batch(self, batch: Batch) -> Batch:
        changes = {}
        if self.observations is not None:
            changes = {name: self.observations(batch[name]) for name in ("obs", "next_obs")}
        if self.rewards is not None:
            changes["reward"] = self.rewards(batch["reward"])
        return batch | changes if changes else batch

    def add_transitions(self, rows: dict[str, Any], envs: np.ndarray) -> None:
        """Count what an actor collected."""
        if self.observations is not None:
            self.observations.add(rows["obs"])
        if self.rewards is not None:
            self.rewards.add_transitions(
                rows["reward"], rows["terminated"] | rows["truncated"], envs
            )

    def add_recording(self, pieces: Iterable[dict[str, Any]]) -> None:
        for rows in pieces if self.observations or self.rewards else ():
            if self.observations is not None:
                self.observations.add(rows["obs"])
            if self.rewards is not None:
                self.rewards.add_recording(rows["reward"], rows["terminated"] | rows["truncated"])

    def statistics(self) -> dict[str, Any]:
        """What belongs to the policy, for JSON."""
        found = {}
        if self.observations is not None:
            found["observations"] = self.observations.get_state()
        if self.rewards is not None:
            found["returns"] = moments_as_json(self.rewards.scaler)
        return found

    def set_statistics(self, statistics: dict[str, Any]) -> None:
        if self.observations is not None:
            self.observations.set_state(statistics["observations"])
        if self.rewards is not None and "returns" in statistics:
            self.rewards.scaler.set_state(statistics["returns"])

    def get_state(self) -> dict[str, Any]:
        return {
            **self.statistics(),
            "so_far": self.rewards and np.array(as_array(self.rewards.returns)),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.set_statistics(state)
        if self.rewards is not None:
            self.rewards.returns = np.array(state["so_far"])
