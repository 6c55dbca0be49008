"""What a buffer must know of the algorithm that feeds it, and SB3 does not tell it.

SB3 gives a custom buffer neither its settings nor word of a reset, and has no hook for either.
So the algorithm is found on the call stack. It is only read, and a loop of the user's own has none.
"""

import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from rbtorch._casts import in_space
from rbtorch.samplers import Sampler

# Room for a subclass or a wrapper on either side of the call.
_MOST_FRAMES = 6


def calling_algorithm(method: str) -> OffPolicyAlgorithm | None:
    """The algorithm whose `method` led to this call, if any did."""
    frame: FrameType | None = sys._getframe(1).f_back
    for _ in range(_MOST_FRAMES):
        if frame is None:
            break
        if frame.f_code.co_name == method:
            caller = frame.f_locals.get("self")
            if isinstance(caller, OffPolicyAlgorithm):
                return caller
        frame = frame.f_back
    return None


class Rollout:
    """Steps that an algorithm took one after another, with no reset from outside."""

    def __init__(self, algorithm: OffPolicyAlgorithm) -> None:
        self._env = algorithm.env
        self._base = algorithm.env and algorithm.env.unwrapped
        # SB3 replaces the first when `learn` resets, and the second when anyone resets a VecEnv.
        self._starts = algorithm._last_episode_starts
        self._seeds = getattr(self._base, "_seeds", None)
        self._timesteps = algorithm.num_timesteps

    def takes_step_of(self, algorithm: OffPolicyAlgorithm) -> bool:
        if (
            algorithm.env is not self._env
            or algorithm._last_episode_starts is not self._starts
            or getattr(self._base, "_seeds", None) is not self._seeds
            # A callback that stops training drops a step, which may have ended an episode.
            or algorithm.num_timesteps > self._timesteps + algorithm.n_envs
        ):
            return False
        self._timesteps = algorithm.num_timesteps
        return True


def misfit(buffer: Any, algorithm: OffPolicyAlgorithm) -> str | None:
    """Why the algorithm's steps cannot go into this buffer, if they cannot."""
    if buffer.n_envs != algorithm.n_envs:
        return (
            f"the replay buffer was made for n_envs={buffer.n_envs}, but the model has "
            f"n_envs={algorithm.n_envs}: it can add steps only with the same number"
        )
    for name, ours, theirs in _differing_spaces(buffer, algorithm):
        if _shapes(ours) != _shapes(theirs):
            return f"the replay buffer was made for the {name} {ours}, but the model has {theirs}"
    return stale_priorities(buffer.buffer.sampler, algorithm)


def stale_priorities(sampler: Sampler, algorithm: OffPolicyAlgorithm | None) -> str | None:
    """Why the algorithm cannot use this sampler, if it cannot."""
    if sampler.ignores_data or getattr(algorithm, "updates_priorities", False):
        return None
    return (
        f"SB3 never updates priorities, so it cannot use {sampler!r}: train with PrioritizedDQN, "
        "PrioritizedSAC or PrioritizedTD3 from rbtorch.integrations.sb3"
    )


def warn_of_differences(buffer: Any, algorithm: OffPolicyAlgorithm) -> None:
    """Name each setting with which training would run, but not as the model says."""
    messages = [
        f"the replay buffer was made for the {name} {ours}, but the model has {theirs}"
        for name, ours, theirs in _differing_spaces(buffer, algorithm)
    ]
    n_steps = algorithm.n_steps
    if n_steps == 1:
        n_steps = algorithm.replay_buffer_kwargs.get("n_steps", buffer.n_steps)
    if n_steps != buffer.n_steps:
        messages.append(
            f"the model has n_steps={n_steps}, but trains with its replay buffer's "
            f"n_steps={buffer.n_steps}. A buffer takes n_steps and gamma only from "
            "replay_buffer_kwargs, and a loaded one keeps its own"
        )
    if buffer.n_steps > 1 and buffer.gamma != algorithm.gamma:
        messages.append(
            f"the model has gamma={algorithm.gamma}, but its returns are discounted with the "
            f"replay buffer's gamma={buffer.gamma}"
        )
    for message in messages:
        warnings.warn(message, stacklevel=2)


def _differing_spaces(buffer: Any, algorithm: OffPolicyAlgorithm) -> list[tuple[str, Any, Any]]:
    pairs = [
        (name, getattr(buffer, name), getattr(algorithm, name))
        for name in ("observation_space", "action_space")
    ]
    return [(name, ours, theirs) for name, ours, theirs in pairs if ours != theirs]


def _shapes(space: spaces.Space) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _shapes(part) for key, part in space.items()}
    return space.shape


def check_final_observations(algorithm: OffPolicyAlgorithm, done: Any, infos: Any) -> None:
    """Refuse observations that their space cannot hold.

    `DummyVecEnv` casts them before a buffer sees them, all but the last of each episode.
    """
    space, normaliser = algorithm.observation_space, algorithm.get_vec_normalize_env()
    if normaliser is not None:
        # It has scaled those in `infos`.
        env = normaliser.unwrapped
        space, infos = env.observation_space, getattr(env, "buf_infos", [{}] * env.num_envs)
    for index in np.flatnonzero(done):
        final = infos[index].get("terminal_observation")
        if final is None:
            continue
        if isinstance(space, spaces.Dict):
            for key, part in space.items():
                in_space(final[key], part, f"the environment gave an observation {key!r}")
        else:
            in_space(final, space, "the environment gave an observation")
