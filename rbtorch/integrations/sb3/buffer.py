"""rbtorch's buffer behind the interface of SB3's own."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import buffers
from stable_baselines3.common.type_aliases import DictReplayBufferSamples, ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from rbtorch._checks import whole_number
from rbtorch._files import StrPath
from rbtorch._trees import map_leaves
from rbtorch.diagnostics import ReplayMonitor
from rbtorch.replay import Batch, TorchReplayBuffer
from rbtorch.samplers import Sampler


class ReplayBuffer(buffers.ReplayBuffer):
    """For `replay_buffer_class=`. Pass the keyword arguments in `replay_buffer_kwargs`.

    Args:
        sampler: Any sampler that needs no priorities; `samplers.Uniform()` by default.
        n_steps: The length of n-step returns. SB3 does not pass on its own `n_steps`.
        gamma: Their discount, which must be given with `n_steps` and equal the algorithm's.
        seed: By default it follows from the algorithm's seed.
        deduplicate, frame_stack, memmap_dir: As for `TorchReplayBuffer`.
        monitor: False turns the monitor off.
        probes: As for `ReplayMonitor`. `save_replay_buffer` can keep only named functions.
    """

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        device: torch.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        handle_timeout_termination: bool = True,
        *,
        sampler: Sampler | None = None,
        n_steps: int = 1,
        gamma: float | None = None,
        seed: int | None = None,
        deduplicate: bool = False,
        frame_stack: int = 1,
        memmap_dir: StrPath | None = None,
        monitor: bool = True,
        probes: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(sampler, Sampler) and not sampler.ignores_data:
            raise ValueError(f"SB3 never updates priorities, so it cannot use {sampler!r}")
        if optimize_memory_usage:
            raise ValueError(
                'use replay_buffer_kwargs={"deduplicate": True} in place of optimize_memory_usage'
            )
        if whole_number("n_steps", n_steps) > 1 and gamma is None:
            raise ValueError("n_steps needs the algorithm's gamma in replay_buffer_kwargs too")
        # The parent class would allocate arrays of its own.
        buffers.BaseBuffer.__init__(
            self, max(buffer_size // n_envs, 1), observation_space, action_space, device, n_envs
        )
        self.optimize_memory_usage = False
        self.handle_timeout_termination = handle_timeout_termination
        self._probes, self._is_monitored = probes, monitor
        self._options: dict[str, Any] = {
            "sampler": sampler,
            # SB3 has just seeded NumPy's global stream.
            "seed": int(np.random.randint(2**31)) if seed is None else seed,
            "n_step": n_steps if n_steps > 1 else None,
            "gamma": 1.0 if gamma is None else gamma,
            "deduplicate": deduplicate,
            "frame_stack": frame_stack,
            "memmap_dir": memmap_dir,
        }
        self.reset()

    def reset(self) -> None:
        super().reset()
        # A copy, since SB3 keeps the keyword arguments and builds with them again on loading.
        options = deepcopy(self._options)
        #: The rows. They stay on the CPU, and each batch moves to `device`.
        self.buffer = TorchReplayBuffer(
            self.buffer_size * self.n_envs,
            num_envs=self.n_envs if self.n_envs > 1 else None,
            **options,
        )
        self._attach_monitor()

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        lead = (self.n_envs,) if self.n_envs > 1 else ()
        truncated = np.zeros(self.n_envs, bool)
        if self.handle_timeout_termination:
            truncated[:] = [info.get("TimeLimit.truncated", False) for info in infos]
        action_dtype: Any = self._maybe_cast_dtype(self.action_space.dtype)
        self.buffer.add(
            obs=_stored_obs(obs, self.observation_space, self.obs_shape, lead),
            action=np.asarray(action, action_dtype).reshape(*lead, self.action_dim),
            reward=np.asarray(reward, np.float32).reshape(*lead, 1),
            next_obs=_stored_obs(next_obs, self.observation_space, self.obs_shape, lead),
            terminated=np.logical_and(done, ~truncated).astype(np.float32).reshape(*lead, 1),
            truncated=truncated.reshape(*lead, 1),
        )
        self.pos = (self.pos + 1) % self.buffer_size
        self.full = self.full or self.pos == 0

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> Any:
        return self.samples_of(self.buffer.sample(batch_size), env)

    def samples_of(self, batch: Batch, env: VecNormalize | None = None) -> Any:
        """A batch of `.buffer` in the form that SB3's algorithms train on."""
        obs, next_obs, rewards = batch["obs"], batch["next_obs"], batch["reward"]
        if env is not None:
            obs, next_obs = (_normalised(each, env) for each in (obs, next_obs))
            rewards = self._normalised_rewards(batch, env)
        discounts = batch.get("discount")
        fields: Any = [obs, batch["action"], next_obs, batch["terminated"], rewards, discounts]
        if self.device.type != "cpu":
            fields = map_leaves(lambda x: x if x is None else x.to(self.device), tuple(fields))
        return (DictReplayBufferSamples if isinstance(obs, dict) else ReplayBufferSamples)(*fields)

    def _normalised_rewards(self, batch: Batch, env: VecNormalize) -> torch.Tensor:
        if self.buffer.n_step is None:
            return torch.from_numpy(self._normalize_reward(batch["reward"].numpy(), env))
        # VecNormalize clips, so each reward must pass through it before they are summed.
        storage, steps = self.buffer.filled_storage(), np.arange(self.buffer.n_step)
        rows = storage.links.walk(batch.ids.numpy(), len(steps), forward=True)
        rewards = self._normalize_reward(
            storage.read(storage.schema.structure["reward"], rows), env
        )
        inside = steps < batch.steps.numpy()[:, None]
        returns = np.where(inside, rewards[..., 0], 0) @ self.buffer.gamma**steps
        return torch.from_numpy(returns.astype(np.float32)[:, None])

    def _attach_monitor(self) -> None:
        self.monitor = ReplayMonitor(self.buffer, self._probes) if self._is_monitored else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"monitor": self.monitor and self.monitor.get_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._attach_monitor()
        if self.monitor is not None:
            self.monitor.set_state(state["monitor"])


def _stored_obs(obs: Any, space: Any, shape: Any, lead: tuple[int, ...]) -> Any:
    if isinstance(shape, dict):
        return {key: _stored_obs(obs[key], space[key], shape[key], lead) for key in shape}
    return np.asarray(obs, space.dtype).reshape(lead + shape)


def _normalised(obs: Any, env: VecNormalize) -> Any:
    return map_leaves(torch.from_numpy, env.normalize_obs(map_leaves(torch.Tensor.numpy, obs)))
