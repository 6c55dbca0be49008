"""Building environments, agents and buffers from a config."""

import copy
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import hydra.utils
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from hydra.errors import InstantiationException

from rbtorch import _gym
from rbtorch.agents import Agent
from rbtorch.envs import ContinuingTask, FiniteMDP
from rbtorch.replay import Hindsight, TorchReplayBuffer
from rbtorch.training.config.keys import Config, EnvConfig, as_literal
from rbtorch.training.environments.checked import CastGuard
from rbtorch.training.environments.masks import WithActionMask, masked_space
from rbtorch.training.environments.own import Borrowed, OwnEnvironment
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.environments.task import Task, is_atari, keeps_its_world
from rbtorch.training.environments.vector_makers import VectorTask, make_simulator, vector_form
from rbtorch.training.normalisation import (
    Normaliser,
    ObservationNormaliser,
    RewardNormaliser,
    normalised_space,
    normalising_wrappers,
    restore_moments,
)
from rbtorch.training.random_streams import GlobalStreams

#: Above this number of copies, the time that each takes for a step outweighs the agent's.
MANY_COPIES = 16
#: Wrappers of Gymnasium and SB3 that cast what they are given to the dtype of its space.
_CASTING_WRAPPERS = (
    "FlattenObservation",
    "FrameStackObservation",
    "MaxAndSkipEnv",
    "MaxAndSkipObservation",
    "TimeAwareObservation",
)
_GOAL_BLIND_WRAPPERS = (gym.RewardWrapper, gym.wrappers.NormalizeReward, ContinuingTask)


class Seeds(NamedTuple):
    """One independent stream for each part, so that none disturbs another."""

    env: int
    agent: int
    buffer: int
    evaluation: int
    #: The global generators, which a user's network may draw its weights or dropout from.
    torch: int

    @classmethod
    def split(cls, seed: int) -> "Seeds":
        return cls(*np.random.SeedSequence(seed).generate_state(len(cls._fields)).tolist())


def instantiate(node: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
    """Call the class that `_target_` names. Its errors arrive as it raised them."""
    return _partial(node)(*args, **kwargs)


def _partial(node: dict[str, Any]) -> partial:
    literal = as_literal(as_literal(node))  # Hydra resolves every value twice.
    try:
        # Partial, because OmegaConf would take apart arguments that look like containers.
        return hydra.utils.instantiate(literal, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise (error.__cause__ or error) from None


def make_env(config: EnvConfig, *, render: bool = False) -> gym.Env:
    """One environment with the user's wrappers, still episodic if it was."""
    if config.is_own:
        env = config.own_factory()()
        if render and env.render_mode != "rgb_array":
            env.unwrapped.render_mode = "rgb_array"
    else:
        options: dict[str, Any] = {"render_mode": "rgb_array"} if render else {}
        if config.num_envs > MANY_COPIES and not config.wrappers:
            options["disable_env_checker"] = True  # `CheckedEnv` checks what matters to a run.
        env = _registered(config.id, config.kwargs | options)
    if config.wrappers or is_atari(env.unwrapped) or keeps_its_world(env.unwrapped):
        env = Task(env, config.id)
    for node in config.wrappers:
        wrapper = _partial(node)
        if getattr(wrapper.func, "__name__", None) in _CASTING_WRAPPERS:
            env = CastGuard(env, config.id)
        with _gym.naming_extras(node["_target_"]):
            env = _gym.call_with_tuples(partial(wrapper, env), wrapper.keywords, wrapper.func)
    for layer, saved in zip(normalising_wrappers(env), config.wrapper_statistics, strict=False):
        restore_moments(layer.obs_rms, saved)
    return WithActionMask(env, config.id) if config.action_mask else env


def make_vector_env(config: EnvConfig, seed: int, threads: int) -> VectorEnv:
    """The vector environment of `env.vector=native` or `envpool`, with the user's wrappers."""
    for key in ("parallel", "continuing"):
        if getattr(config, key):
            raise ValueError(f"env.{key} needs single environments, as with env.vector=copies")
    env, wrappers = make_simulator(config, seed, threads)
    env = VectorTask(env) if wrappers else env
    for node in wrappers:
        wrapper = _partial(node)
        kind = vector_form(wrapper.func, node["_target_"])
        env = _gym.call_with_tuples(partial(kind, env), wrapper.keywords, kind)
    for layer, saved in zip(normalising_wrappers(env), config.wrapper_statistics, strict=False):
        restore_moments(layer.obs_rms, saved)
    return env


def spaces_of(config: EnvConfig, env: Any = None) -> Spaces:
    """The spaces that the agent is built for. Without `env`, one is made to find them."""
    if env is None:
        one = config.model_copy(update={"num_envs": 1})
        env = make_env(one) if config.vector == "copies" else make_vector_env(one, 0, 1)
        with closing(env):
            return spaces_of(config, env)
    seen, actions = Spaces.of(env)
    return Spaces(masked_space(seen, actions, config.id) if config.action_mask else seen, actions)


def with_own_environment(config: Config, own: OwnEnvironment, name: str) -> Config:
    """The config with an environment of the caller's in place of `env.id` and `env.kwargs`."""
    with GlobalStreams(Seeds.split(config.seed).torch, config.device):
        size = own.vector_size()
    return config.model_copy(update={"env": config.env.made_by(name, own, size)})


def _registered(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    try:
        return _gym.make(env_id, **kwargs)
    except gym.error.Error as error:
        raise ValueError(f"unknown environment id {env_id!r}: {error}") from error
    except TypeError as error:
        reason = str(error).partition(" was raised from the environment creator")[0]
        raise ValueError(f"env.kwargs do not suit {env_id}: {reason}") from error


def bare_finite_mdp(env: gym.Env) -> FiniteMDP | None:
    """The finite MDP that `env` is, unless a wrapper makes it something else."""
    while isinstance(env, gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker | Borrowed):
        env = env.env
    return env if isinstance(env, FiniteMDP) else None


def make_agent(config: Config, env: gym.Env | Spaces) -> Agent:
    seen = env.observation_space
    if config.env.normalize in (True, "observations"):
        seen = normalised_space(seen)
    node = config.agent
    if isinstance(optimiser := node.get("optimiser"), dict) and "_target_" in optimiser:
        node = node | {"optimiser": optimiser | {"_partial_": True}}  # The agent has the weights.
    agent = instantiate(
        node,
        # Copies, since a space has a random stream, which the environment may use too.
        copy.deepcopy(seen),
        copy.deepcopy(env.action_space),
        seed=Seeds.split(config.seed).agent,
        device=_checked_device(config.device),
    )
    if not isinstance(agent, Agent):
        raise TypeError(f"{config.agent['_target_']} is not a subclass of rbtorch.agents.Agent")
    if config.env.action_mask:
        agent.masks_actions = True
    return agent


def make_normaliser(config: Config, spaces: Spaces, agent: Agent) -> Normaliser:
    observations = rewards = None
    if config.env.normalize in (True, "observations"):
        observations = ObservationNormaliser(spaces.observation_space)
    if config.env.normalize in (True, "rewards"):
        rewards = RewardNormaliser(agent.gamma, config.total_envs, config.buffer.n_step)
    observations = observations if observations and observations.has_effect else None
    return Normaliser(observations, rewards, torch.device(config.device))


def _checked_device(name: str) -> str:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device={name} cannot be used here: {reason}") from None
    return name


def is_lone(config: EnvConfig) -> bool:
    """Whether the run has one environment, whose transitions have no environment axis."""
    return config.num_envs == 1 and config.vector == "copies"


def make_buffer(config: Config, agent: Agent) -> TorchReplayBuffer:
    unusable = {
        "buffer.n_step": (config.buffer.n_step or 1) > 1,
        "offline.data": config.offline.data,
    }
    for key, is_set in unusable.items():
        if is_set and agent.sequence_length is not None:
            raise ValueError(f"{type(agent).__name__} learns from sequences, so it takes no {key}")
    return TorchReplayBuffer(
        config.buffer.capacity,
        sampler=instantiate(config.sampler),
        seed=Seeds.split(config.seed).buffer,
        num_envs=None if is_lone(config.env) and not config.actors.count else config.total_envs,
        **buffer_options(config, agent),
    )


def buffer_options(config: Config, agent: Agent) -> dict[str, Any]:
    """How a run stores and reads rows, whether it collected them or not."""
    return {
        "n_step": config.buffer.n_step,
        "gamma": agent.gamma,
        "dtypes": agent.buffer_dtypes or None,
        "deduplicate": config.buffer.deduplicate,
        "frame_stack": config.buffer.frame_stack,
        **_placement(config),
    }


def make_hindsight(config: Config, env: gym.Env) -> Hindsight | None:
    if config.buffer.hindsight is None:
        return None
    strategy, share = config.buffer.hindsight, config.buffer.hindsight_share
    hindsight = Hindsight.from_env(env, strategy=strategy, share=share)
    space = env.observation_space
    if not (isinstance(space, gym.spaces.Dict) and {"achieved_goal", "desired_goal"} <= set(space)):
        raise ValueError(f"hindsight needs an achieved_goal and a desired_goal, not {space}")
    for layer in reversed(_gym.layers(env)):
        if hasattr(layer, "compute_reward"):
            break
        if isinstance(layer, _GOAL_BLIND_WRAPPERS):
            raise ValueError(
                f"hindsight recomputes rewards beneath {type(layer).__name__}, so they would not "
                "match the stored ones: give the wrapper a compute_reward, or leave it out"
            )
    return hindsight


def load_buffer(config: Config, path: Path) -> TorchReplayBuffer:
    # The sampler comes from the config, because a saved buffer never names code to import.
    sampler, capacity = instantiate(config.sampler), config.buffer.capacity
    return TorchReplayBuffer.load(path, capacity=capacity, sampler=sampler, **_placement(config))


def _placement(config: Config) -> dict[str, Any]:
    storage_device = config.buffer.storage_device
    return {
        "device": config.device,
        "storage_device": storage_device and _checked_device(storage_device),
        "memmap_dir": config.buffer.memmap_dir,
        "compress": config.buffer.compress,
    }
