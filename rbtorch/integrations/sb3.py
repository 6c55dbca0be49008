"""rbtorch's buffer and monitor inside Stable-Baselines3."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

try:
    from stable_baselines3.common import buffers, callbacks
    from stable_baselines3.common.type_aliases import DictReplayBufferSamples, ReplayBufferSamples
    from stable_baselines3.common.vec_env import VecNormalize
except ImportError as error:
    raise ImportError('this needs Stable-Baselines3: pip install ".[sb3]"') from error

from rbtorch._checks import whole_number
from rbtorch._files import StrPath
from rbtorch.diagnostics import ReplayMonitor
from rbtorch.replay import Batch, TorchReplayBuffer
from rbtorch.samplers import Sampler

__all__ = ["MonitorCallback", "ReplayBuffer"]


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
        batch = self.buffer.sample(batch_size)
        obs, next_obs, rewards = batch["obs"], batch["next_obs"], batch["reward"]
        if env is not None:
            obs, next_obs = (_normalised(each, env) for each in (obs, next_obs))
            rewards = self._normalised_rewards(batch, env)
        discounts = batch.get("discount")
        fields: Any = [obs, batch["action"], next_obs, batch["terminated"], rewards, discounts]
        if self.device.type != "cpu":
            fields = [_moved(each, self.device) for each in fields]
        return (DictReplayBufferSamples if isinstance(obs, dict) else ReplayBufferSamples)(*fields)

    def _normalised_rewards(self, batch: Batch, env: VecNormalize) -> torch.Tensor:
        if self.buffer.n_step is None:
            return torch.from_numpy(self._normalize_reward(batch["reward"].numpy(), env))
        # VecNormalize clips, so each reward must pass through it before they are summed.
        storage, steps = self.buffer._filled(), np.arange(self.buffer.n_step)
        rows = storage.streams.walk(batch.ids.numpy(), len(steps), forward=True)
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


class MonitorCallback(callbacks.BaseCallback):
    """Every `log_every` steps, records the monitor's metrics with SB3's logger."""

    def __init__(self, log_every: int = 1000) -> None:
        super().__init__()
        self._log_every = whole_number("log_every", log_every)

    def _on_training_start(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        if not isinstance(buffer, ReplayBuffer) or buffer.monitor is None:
            raise ValueError(
                "MonitorCallback needs replay_buffer_class=rbtorch.integrations.sb3.ReplayBuffer, "
                "with its monitor on"
            )
        self._buffer, self._logged_at = buffer, self.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._logged_at + self._log_every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        assert self._buffer.monitor is not None
        self._logged_at = self.num_timesteps
        for key, value in self._buffer.monitor.metrics().items():
            # SB3's text tables cut long keys short, and fail when two then look alike.
            in_tables = key.endswith(("/effective_batch_size", "/mean_age")) and len(key) < 40
            self.logger.record(key, value, exclude=None if in_tables else ("stdout", "log"))


def _stored_obs(obs: Any, space: Any, shape: Any, lead: tuple[int, ...]) -> Any:
    if isinstance(shape, dict):
        return {key: _stored_obs(obs[key], space[key], shape[key], lead) for key in shape}
    return np.asarray(obs, space.dtype).reshape(lead + shape)


def _normalised(obs: Any, env: VecNormalize) -> Any:
    if not isinstance(obs, dict):
        return torch.from_numpy(env.normalize_obs(obs.numpy()))
    arrays: Any = env.normalize_obs({key: value.numpy() for key, value in obs.items()})
    return {key: torch.from_numpy(value) for key, value in arrays.items()}


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: each.to(device) for key, each in value.items()}
    return None if value is None else value.to(device)
