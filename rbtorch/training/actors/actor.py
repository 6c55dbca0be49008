"""One actor: the run's collector and a copy of its agent, in another process."""

import pickle
import sys
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import safetensors.torch
import torch

from rbtorch.replay import TorchReplayBuffer
from rbtorch.training.collector import Collector, make_collector
from rbtorch.training.config.build import Seeds, is_lone, make_agent, make_normaliser
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.worker import failure_of
from rbtorch.training.random_streams import GlobalStreams


class Start(NamedTuple):
    seed: int
    wrapper_statistics: list[dict[str, Any]]


class Order(NamedTuple):
    """The learner's request for one rollout."""

    #: The run's step, for the warm-up and for exploration schedules.
    step: int
    #: The agent's `state_dict` as safetensors, or None if the actor has these weights.
    weights: bytes | None
    normalize: dict[str, Any]
    #: Only in an actor's first order.
    start: Start | None


class Rollout(NamedTuple):
    transitions: dict[str, Any]
    #: Which of the actor's environments each transition is from.
    envs: np.ndarray
    episodes: list[tuple[float, int]]
    wrapper_statistics: list[dict[str, Any]]


class Actor:
    """It builds its parts at its first order, by when the run knows whether it is resumed."""

    def __init__(self, config: Config, spec: Any) -> None:
        self._config = config.model_copy(update={"device": "cpu"})
        self._collector: Collector | None = None
        # Unlike a forked process, a Ray worker lacks the run's import paths and registered ids.
        sys.path.extend(path for path in config.import_paths if path not in sys.path)
        if spec is not None:
            gym.registry.setdefault(spec.id, spec)

    def play(self, message: bytes) -> bytes:
        """From a pickled `Order` to a pickled `Rollout` or `Failure`."""
        try:
            order = pickle.loads(message)
            if order.start is not None:
                self._build(order.start)
            return pickle.dumps(self._roll_out(order))
        except Exception as error:
            return pickle.dumps(failure_of(error))

    def close(self) -> None:
        if self._collector is not None:
            self._collector.close()

    def _build(self, start: Start) -> None:
        config, seeds = self._config, Seeds.split(start.seed)
        torch.set_num_threads(1)  # A thread pool does not survive a fork.
        streams = GlobalStreams(seeds.torch).__enter__()
        env = config.env.starting_with(start.wrapper_statistics)
        self._collector = collector = make_collector(config, env, seeds, streams.drawn_from)
        # The run's seed decides what the weights leave out, such as random features.
        self._agent = agent = make_agent(config, collector.envs.spaces)
        agent.rng.bit_generator.state = np.random.default_rng(seeds.agent).bit_generator.state
        self._normaliser = make_normaliser(config, collector.envs.spaces, agent)
        self._buffer = TorchReplayBuffer(
            config.actors.sync_every * env.num_envs,
            num_envs=None if is_lone(env) else env.num_envs,
            dtypes=agent.buffer_dtypes or None,
        )
        collector.start(agent)

    def _roll_out(self, order: Order) -> Rollout:
        config, agent, buffer, collector = self._config, self._agent, self._buffer, self._collector
        assert collector is not None
        if order.weights is not None:
            agent.load_state_dict(safetensors.torch.load(order.weights))
        self._normaliser.set_statistics(order.normalize)
        first = buffer.written
        for index in range(config.actors.sync_every):
            agent.collected_steps = step = order.step + index * config.total_envs
            act = agent.select_warmup_actions if config.is_random_at(step) else agent.select_actions
            obs = self._normaliser.for_agent(collector.obs)
            collector.step(*act(obs, collector.state), buffer.add)
        ids = np.arange(first, buffer.written)
        transitions, envs = buffer.stored_rows(ids)
        return Rollout(
            transitions,
            np.zeros(len(ids), int) if envs is None else envs,
            collector.envs.take_episodes(),
            collector.envs.wrapper_statistics(),
        )
