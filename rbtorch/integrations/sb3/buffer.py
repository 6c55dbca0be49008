"""rbtorch's buffer behind the interface of SB3's own."""

import math
import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common import buffers
from stable_baselines3.common.type_aliases import DictReplayBufferSamples, ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from rbtorch._casts import in_space
from rbtorch._checks import whole_number
from rbtorch._files import StrPath
from rbtorch._trees import map_leaves
from rbtorch.diagnostics import ReplayMonitor
from rbtorch.integrations.sb3.algorithm import (
    Rollout,
    calling_algorithm,
    check_final_observations,
    misfit,
    stale_priorities,
    warn_of_differences,
)
from rbtorch.integrations.sb3.arrays import Arrays
from rbtorch.replay import Batch, TorchReplayBuffer
from rbtorch.samplers import Sampler

_CPU = torch.device("cpu")
_FLOATS = spaces.Box(-np.inf, np.inf, (), np.float32)


class ReplayBuffer(Arrays, buffers.ReplayBuffer):
    """A replacement for SB3's buffers, to pass as `replay_buffer_class=`.

    SB3 supplies the arguments up to `optimize_memory_usage`. Give the others in
    `replay_buffer_kwargs`.

    Args:
        buffer_size: The capacity in transitions, over all environments.
        observation_space: The environment's, which may be a Dict.
        action_space: The environment's.
        device: Where batches arrive.
        n_envs: The number of environments.
        optimize_memory_usage: Must be false; use `deduplicate` instead.
        handle_timeout_termination: Whether a time limit is stored as a truncation, as in SB3.
        sampler: `samplers.Uniform()` by default. One that takes priorities needs `PrioritizedDQN`,
            `PrioritizedSAC` or `PrioritizedTD3`.
        n_steps: The length of n-step returns. SB3 does not pass on its own `n_steps`.
        gamma: Their discount, which must be given with `n_steps` and equal the algorithm's.
        seed: By default it follows from the algorithm's seed.
        deduplicate: Stores each observation once, not twice.
        frame_stack: With `deduplicate`, the number of stacked frames in an observation.
        compress: Compresses large arrays in RAM, without loss.
        memmap_dir: Stores the transitions in temporary files in this folder instead of in RAM.
        monitor: False turns the monitor off.
        probes: As for `ReplayMonitor`. `save_replay_buffer` can keep only named functions.
        ignore: The codes of checks that the monitor leaves out.
    """

    # What saved models and buffers name, so that this file is free to move.
    __module__ = "rbtorch.integrations.sb3"
    _rollout: Rollout | None = None
    _ignore: Sequence[str] = ()
    #: With priorities, the ids and weights of what `sample` last gave are found here.
    latest_batch: Batch | None = None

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
        compress: bool = False,
        memmap_dir: StrPath | None = None,
        monitor: bool = True,
        probes: Mapping[str, Any] | None = None,
        ignore: Sequence[str] = (),
    ) -> None:
        algorithm = calling_algorithm("_setup_model")
        if isinstance(sampler, Sampler) and (problem := stale_priorities(sampler, algorithm)):
            raise ValueError(problem)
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
        self._stored_actions = _stored_actions(action_space, scaled=algorithm is not None)
        self._probes, self._is_monitored, self._ignore = probes, monitor, ignore
        self._options: dict[str, Any] = {
            "sampler": sampler,
            # SB3 has just seeded NumPy's global stream.
            "seed": int(np.random.randint(2**31)) if seed is None else seed,
            "n_step": n_steps if n_steps > 1 else None,
            "gamma": 1.0 if gamma is None else gamma,
            "deduplicate": deduplicate,
            "frame_stack": frame_stack,
            "compress": compress,
            "memmap_dir": memmap_dir,
        }
        self.reset()

    def reset(self) -> None:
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
        algorithm, ends = calling_algorithm("_store_transition"), np.count_nonzero(done)
        if algorithm is not None:
            self._follow(algorithm)
            if ends:
                check_final_observations(algorithm, done, infos)
        lead = (self.n_envs,) if self.n_envs > 1 else ()
        space, shape = self.observation_space, self.obs_shape
        terminated, truncated = _no_ends(lead)
        if self.handle_timeout_termination:
            timeouts = [info.get("TimeLimit.truncated", False) for info in infos]
            if any(timeouts):
                truncated = truncated | np.array(timeouts, bool).reshape(*lead, 1)
        if ends:
            terminated = (np.asarray(done, bool).reshape(*lead, 1) & ~truncated).astype(np.float32)
        self.buffer.add(
            obs=_stored(obs, space, shape, lead, "an observation"),
            action=_stored(action, self._stored_actions, (self.action_dim,), lead, "an action"),
            reward=_stored(reward, _FLOATS, (1,), lead, "a reward"),
            next_obs=_stored(next_obs, space, shape, lead, "an observation"),
            terminated=terminated,
            truncated=truncated,
        )

    def _follow(self, algorithm: Any) -> None:
        if self._rollout is not None and self._rollout.takes_step_of(algorithm):
            return
        if problem := misfit(self, algorithm):
            raise ValueError(problem)
        warn_of_differences(self, algorithm)
        self.buffer.truncate_episodes()
        self._rollout = Rollout(algorithm)

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> Any:
        batch = self.buffer.sample(batch_size)
        if batch["reward"].shape[0] < batch_size:
            # A sampler without replacement ran out of rows, and algorithms count on the size.
            ids = batch.ids
            while len(ids) < batch_size:
                ids = torch.cat([ids, self.buffer.sample(batch_size - len(ids)).ids])
            batch = self.buffer.get(ids[: int(batch_size)])
        if self.buffer.sampler.takes_priorities:
            self.latest_batch = batch
        return self.samples_of(batch, env)

    def _get_samples(self, batch_inds: np.ndarray, env: VecNormalize | None = None) -> Any:
        """The steps at these places of the arrays, each from a random environment, as in SB3."""
        places, buffer = np.asarray(batch_inds), self.buffer
        for outside in places[(places < -self.buffer_size) | (places >= self.buffer_size)]:
            raise IndexError(f"there is no place {outside} in a buffer_size of {self.buffer_size}")
        slots = places * self.n_envs + np.random.randint(0, self.n_envs, size=len(places))
        oldest = buffer.written - len(buffer)
        return self.samples_of(buffer.get(oldest + (slots - oldest) % buffer.capacity), env)

    def samples_of(self, batch: Batch, env: VecNormalize | None = None) -> Any:
        """Convert a batch to the form that SB3's algorithms train on.

        Args:
            batch: A batch of `.buffer`.
            env: Normalises the observations and rewards, if given.

        Returns:
            SB3's `ReplayBufferSamples`, or `DictReplayBufferSamples` for Dict observations.
        """
        obs, next_obs, rewards = batch["obs"], batch["next_obs"], batch["reward"]
        if env is not None:
            obs, next_obs = (_normalised(each, env) for each in (obs, next_obs))
            rewards = self._normalised_rewards(batch, env)
        discounts = batch.get("discount")
        fields: Any = [obs, batch["action"], next_obs, batch["terminated"], rewards, discounts]
        if self.device != _CPU:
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
        self.monitor = (
            ReplayMonitor(self.buffer, self._probes, ignore=self._ignore)
            if self._is_monitored
            else None
        )

    def __getstate__(self) -> dict[str, Any]:
        monitor = self.monitor and self.monitor.get_state()
        return self.__dict__ | {"monitor": monitor, "_rollout": None, "latest_batch": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._stored_actions = _stored_actions(state["action_space"], scaled=False)
        self.__dict__.update(state)
        self._attach_monitor()
        if self.monitor is not None:
            self.monitor.set_state(state["monitor"])
        algorithm = calling_algorithm("load_replay_buffer")
        if algorithm is None:
            return
        # Only a warning, since the rows can still be read.
        if problem := misfit(self, algorithm):
            warnings.warn(problem, stacklevel=2)
        else:
            warn_of_differences(self, algorithm)


@cache
def _no_ends(lead: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The flags of nearly every step, which take longer to make than to store."""
    return np.zeros((*lead, 1), np.float32), np.zeros((*lead, 1), bool)


def _stored_actions(space: spaces.Space, *, scaled: bool) -> spaces.Space:
    """SB3 keeps no float64 actions, and its algorithms scale those of any Box to [-1, 1]."""
    fractions = scaled and isinstance(space, spaces.Box) and space.dtype.kind != "f"
    return _FLOATS if fractions or space.dtype == np.float64 else space


def _stored(value: Any, space: Any, shape: Any, lead: tuple[int, ...], what: str) -> Any:
    """One field of a step, in the dtype of `space` and with the shape `lead + shape`."""
    if type(shape) is dict:
        return {
            key: _stored(value[key], space[key], shape[key], lead, f"{what} {key!r}")
            for key in shape
        }
    array, wanted = np.asarray(value), lead + shape
    if array.dtype != space.dtype:
        array = in_space(array, space, f"the replay buffer got {what}")
    if len(shape) < 2 or not _is_transposed(array.shape, wanted):
        try:
            return array.reshape(wanted)
        except ValueError:
            pass
    raise ValueError(
        f"the replay buffer got {what} of shape {array.shape}, but was made for "
        f"n_envs={math.prod(lead)}, each with shape {shape}"
    )


def _is_transposed(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    if shape[-len(wanted) :] == wanted:
        return False
    given, needed = ([length for length in each if length > 1] for each in (shape, wanted))
    return given != needed and sorted(given) == sorted(needed)


def _normalised(obs: Any, env: VecNormalize) -> Any:
    return map_leaves(torch.from_numpy, env.normalize_obs(map_leaves(torch.Tensor.numpy, obs)))
