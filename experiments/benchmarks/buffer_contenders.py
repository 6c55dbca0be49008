"""Each library's full buffer, and its calls as a user would make them.

Every `sample` ends as torch tensors. Rows are made up front in the form that each library
takes, so a peer is not charged for converting them.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import cpprb
import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common import buffers as sb3_buffers
from stable_baselines3.common.vec_env import DummyVecEnv
from tensordict import TensorDict
from torchrl import data as torchrl_data

from rbtorch import Hindsight, TorchReplayBuffer, samplers
from rbtorch._trees import map_leaves, row_count

logging.getLogger("torchrl").setLevel(logging.WARNING)

ACTION_FLOATS = 6
GOAL_FLOATS = 3
EPISODE_STEPS = 1000
ALPHA, BETA, GAMMA = 0.6, 0.4, 0.99


class NotOfferedError(Exception):
    """The library cannot run this case."""


@dataclass(frozen=True)
class Setup:
    capacity: int
    obs_shape: tuple[int, ...]
    prioritized: bool = False
    n_step: int | None = None
    deduplicate: bool = False
    num_envs: int = 1
    #: The observation is a Dict, as goal environments give it.
    has_goals: bool = False
    hindsight: bool = False
    sequence_length: int | None = None
    #: A step's values are CPU tensors, as a batched simulator gives them.
    gives_tensors: bool = False

    @property
    def is_image(self) -> bool:
        return len(self.obs_shape) == 3

    @property
    def obs_dtype(self) -> type:
        return np.uint8 if self.is_image else np.float32

    def episode(self, steps: int = EPISODE_STEPS, seed: int = 0) -> dict[str, np.ndarray]:
        """One episode of random data, in which images are a sliding stack of frames."""
        rng = np.random.default_rng(seed)
        if self.is_image:
            stack, *frame = self.obs_shape
            frames = rng.integers(256, size=(steps + stack, *frame), dtype=np.uint8)
            seen = frames[np.arange(steps + 1)[:, None] + np.arange(stack)]
        else:
            seen = rng.random((steps + 1, *self.obs_shape), np.float32)
        if self.has_goals:
            achieved = rng.random((steps + 1, GOAL_FLOATS), np.float32)
            desired = np.tile(rng.random(GOAL_FLOATS, np.float32), (steps + 1, 1))
            seen = {"observation": seen, "achieved_goal": achieved, "desired_goal": desired}
        return {
            "obs": map_leaves(lambda leaf: leaf[:-1], seen),
            "action": rng.random((steps, ACTION_FLOATS), np.float32),
            "reward": rng.random(steps, np.float32),
            "next_obs": map_leaves(lambda leaf: leaf[1:], seen),
            "terminated": np.arange(steps) == steps - 1,
            "truncated": np.zeros(steps, bool),
        }

    def steps(self, seed: int = 0) -> dict[str, np.ndarray]:
        """One episode, with an axis of environments after time if there are several."""
        if self.num_envs == 1:
            return self.episode(seed=seed)
        episode = self.episode(max(EPISODE_STEPS // self.num_envs, 4) * self.num_envs, seed)
        if not self.gives_tensors:  # As Gymnasium's vector environments give them.
            episode["reward"] = episode["reward"].astype(np.float64)
        return map_leaves(lambda leaf: leaf.reshape(-1, self.num_envs, *leaf.shape[1:]), episode)

    @property
    def observation_space(self) -> gym.Space:
        box = gym.spaces.Box(0, 255, self.obs_shape, self.obs_dtype)
        goal = gym.spaces.Box(0, 1, (GOAL_FLOATS,))
        goals = {"achieved_goal": goal, "desired_goal": goal}
        return gym.spaces.Dict(observation=box, **goals) if self.has_goals else box

    def fill(self) -> Iterator[dict[str, np.ndarray]]:
        episode = self.steps()
        for _ in range(-(-self.capacity // episode["reward"].size)):
            yield episode


def steps_of(episode: dict[str, np.ndarray]) -> list[tuple]:
    """Rows as Gymnasium gives them: arrays, a Python float and Python bools."""

    def row(step):
        return map_leaves(
            lambda x: x[step] if x.ndim > 1 else x[step].item(), tuple(episode.values())
        )

    return [row(step) for step in range(row_count(episode))]


class GoalEnv(gym.Env):
    """Only what hindsight needs: spaces, and the sparse reward of the Fetch tasks."""

    def __init__(self, setup: Setup) -> None:
        self.observation_space = setup.observation_space
        self.action_space = gym.spaces.Box(0, 1, (ACTION_FLOATS,))

    def compute_reward(self, achieved_goal, desired_goal, info):
        return -(np.linalg.norm(achieved_goal - desired_goal, axis=-1) > 0.05).astype(np.float32)


class Rbtorch:
    name = "rbtorch"

    def __init__(self, setup: Setup) -> None:
        self.buffer = TorchReplayBuffer(
            setup.capacity,
            sampler=samplers.Prioritized(ALPHA, BETA) if setup.prioritized else samplers.Uniform(),
            seed=0,
            num_envs=setup.num_envs if setup.num_envs > 1 else None,
            n_step=setup.n_step,
            gamma=GAMMA,
            deduplicate=setup.deduplicate,
            frame_stack=setup.obs_shape[0] if setup.deduplicate and setup.is_image else 1,
            hindsight=Hindsight.from_env(GoalEnv(setup)) if setup.hindsight else None,
        )
        self.length, self.gives_tensors = setup.sequence_length, setup.gives_tensors
        for episode in setup.fill():
            self.buffer.extend(**episode)

    def prepare(self, episode):
        return steps_of(map_leaves(torch.from_numpy, episode) if self.gives_tensors else episode)

    def add(self, row):
        obs, action, reward, next_obs, ended, cut = row
        self.buffer.add(
            obs=obs,
            action=action,
            reward=reward,
            next_obs=next_obs,
            terminated=ended,
            truncated=cut,
        )

    def sample(self, batch_size):
        return self.buffer.sample(batch_size)

    def sample_sequences(self, count):
        return self.buffer.sample_sequences(count, self.length)

    def sample_and_update(self, priorities):
        batch = self.buffer.sample(len(priorities))
        self.buffer.update_priorities(batch.ids, priorities)
        return batch, batch.weights


class StableBaselines3:
    name = "SB3"

    def __init__(self, setup: Setup) -> None:
        if setup.prioritized or setup.sequence_length:
            raise NotOfferedError("not offered")
        env = GoalEnv(setup)
        arguments = (setup.capacity, env.observation_space, env.action_space)
        self.num_envs = setup.num_envs
        if setup.hindsight:
            self.buffer = HerReplayBuffer(*arguments, DummyVecEnv([lambda: env]), "cpu")
        elif setup.has_goals:
            self.buffer = sb3_buffers.DictReplayBuffer(*arguments, "cpu")
        elif setup.n_step:
            self.buffer = sb3_buffers.NStepReplayBuffer(*arguments, "cpu", n_steps=setup.n_step)
        elif setup.deduplicate:
            # This shares next_obs with obs, but not frames, and loses final observations.
            self.buffer = sb3_buffers.ReplayBuffer(
                *arguments, "cpu", optimize_memory_usage=True, handle_timeout_termination=False
            )
        else:
            self.buffer = sb3_buffers.ReplayBuffer(*arguments, "cpu", n_envs=setup.num_envs)
        rows = self.prepare(setup.steps())
        for step in range(setup.capacity // setup.num_envs):
            self.add(rows[step % len(rows)])

    def prepare(self, episode):
        names = ("obs", "next_obs", "action", "reward", "terminated")
        arrays = {name: episode[name] for name in names}
        if self.num_envs == 1:
            arrays = map_leaves(lambda leaf: leaf[:, None], arrays)
        return [(*step, [{}] * self.num_envs) for step in steps_of(arrays)]

    def add(self, row):
        self.buffer.add(*row)

    def sample(self, batch_size):
        return self.buffer.sample(batch_size)


class Cpprb:
    name = "cpprb"

    def __init__(self, setup: Setup) -> None:
        if setup.sequence_length:
            raise NotOfferedError("not offered")
        if setup.has_goals:
            raise NotOfferedError("not measured" if setup.hindsight else "not offered")
        observation = {"shape": setup.obs_shape, "dtype": setup.obs_dtype}
        fields = {
            "obs": observation,
            "action": {"shape": ACTION_FLOATS},
            "reward": {},
            "next_obs": observation,
            "done": {"dtype": np.bool_},
            "truncated": {"dtype": np.bool_},
        }
        options = {}
        if setup.n_step:
            options["Nstep"] = {
                "size": setup.n_step,
                "gamma": GAMMA,
                "rew": "reward",
                "next": "next_obs",
            }
        if setup.deduplicate:
            # cpprb stacks frames along the last axis.
            del fields["next_obs"]
            observation["shape"] = (*setup.obs_shape[1:], setup.obs_shape[0])
            options |= {"next_of": "obs", "stack_compress": "obs"}
        self.stacks_last = setup.deduplicate
        if setup.prioritized:
            self.buffer = cpprb.PrioritizedReplayBuffer(setup.capacity, fields, alpha=ALPHA)
        else:
            self.buffer = cpprb.ReplayBuffer(setup.capacity, fields, **options)
        for episode in setup.fill():
            self.buffer.add(**self._in_own_form(episode))
            self.buffer.on_episode_end()

    def _in_own_form(self, episode):
        episode = {name.replace("terminated", "done"): value for name, value in episode.items()}
        if self.stacks_last:
            for name in ("obs", "next_obs"):
                episode[name] = np.ascontiguousarray(np.moveaxis(episode[name], 1, -1))
        return episode

    def prepare(self, episode):
        return steps_of(self._in_own_form(episode))

    def add(self, row):
        obs, action, reward, next_obs, ended, cut = row
        self.buffer.add(
            obs=obs, action=action, reward=reward, next_obs=next_obs, done=ended, truncated=cut
        )

    def sample(self, batch_size):
        return {name: torch.from_numpy(x) for name, x in self.buffer.sample(batch_size).items()}

    def sample_and_update(self, priorities):
        batch = self.buffer.sample(len(priorities), beta=BETA)
        self.buffer.update_priorities(batch.pop("indexes"), priorities.numpy())
        return {name: torch.from_numpy(value) for name, value in batch.items()}


class TorchRL:
    name = "TorchRL"

    def __init__(self, setup: Setup) -> None:
        if setup.n_step or setup.deduplicate or setup.hindsight:
            raise NotOfferedError("not measured")
        storage = torchrl_data.LazyTensorStorage(setup.capacity)
        try:
            if setup.prioritized:
                sampler = torchrl_data.PrioritizedSampler(setup.capacity, ALPHA, BETA)
            elif setup.sequence_length:
                # Its fastest setting, for a buffer that is not being written.
                sampler = torchrl_data.SliceSampler(
                    slice_len=setup.sequence_length,
                    end_key="terminated",
                    truncated_key=None,
                    cache_values=True,
                )
            else:
                sampler = torchrl_data.RandomSampler()
        except (RuntimeError, ImportError, NameError):
            raise NotOfferedError("its extension does not load") from None
        self.buffer = torchrl_data.ReplayBuffer(storage=storage, sampler=sampler)
        self.length = setup.sequence_length
        # A step of several environments goes in as so many rows, which is its fastest way.
        self.add = self.buffer.add if setup.num_envs == 1 else self.buffer.extend
        self.axes = 1 if setup.num_envs == 1 else 2
        for episode in setup.fill():
            self.buffer.extend(self._in_own_form(episode).flatten())

    def _in_own_form(self, episode):
        return TensorDict(episode, episode["reward"].shape[: self.axes])

    def prepare(self, episode):
        return list(self._in_own_form(episode).unbind(0))

    def sample(self, batch_size):
        return self.buffer.sample(batch_size)

    def sample_sequences(self, count):
        return self.buffer.sample(count * self.length).reshape(count, self.length)

    def sample_and_update(self, priorities):
        batch, info = self.buffer.sample(len(priorities), return_info=True)
        self.buffer.update_priority(info["index"], priorities)
        return batch, info


class PlainTensors:
    """One `[env, time]` tensor a field, as projects with batched simulators write it."""

    name = "Plain tensors"

    def __init__(self, setup: Setup) -> None:
        self.shape, self.step = (setup.num_envs, setup.capacity // setup.num_envs), 0
        self.gives_tensors, rows = setup.gives_tensors, steps_of(setup.steps())
        self.tensors = [
            torch.zeros(self.shape + value.shape[1:], dtype=value.dtype)
            for value in map(torch.from_numpy, rows[0])
        ]
        for step in range(self.shape[1]):
            self.add(rows[step % len(rows)])

    prepare = Rbtorch.prepare

    def add(self, row):
        for tensor, value in zip(self.tensors, row, strict=True):
            tensor[:, self.step] = torch.as_tensor(value)
        self.step = (self.step + 1) % self.shape[1]

    def sample(self, batch_size):
        envs, steps = (torch.randint(size, (batch_size,)) for size in self.shape)
        return [tensor[envs, steps] for tensor in self.tensors]


PEERS = (StableBaselines3, Cpprb, TorchRL)
