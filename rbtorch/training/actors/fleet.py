"""The learner's side: it stores the actors' rollouts, sends them weights, and replaces the dead."""

import logging
import pickle
from collections import Counter
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import safetensors.torch

from rbtorch._trees import take_rows
from rbtorch.agents import Agent
from rbtorch.replay import TorchReplayBuffer
from rbtorch.training.actors.actor import Order, Rollout, Start
from rbtorch.training.actors.engines import ActorDiedError, Engine, ProcessEngine, RayEngine
from rbtorch.training.collector import Collector, make_collector
from rbtorch.training.config.build import Seeds
from rbtorch.training.config.keys import Config, EnvConfig
from rbtorch.training.environments.worker import Failure
from rbtorch.training.normalisation import Normaliser
from rbtorch.training.policies.weights import Weights

log = logging.getLogger(__name__)

#: The run fails when an actor dies this often with no rollout in between.
MOST_DEATHS_IN_A_ROW = 3
# How long `receive` waits, before the loop may look for a request to stop.
_WAIT_SECONDS = 0.1


class _RemoteEnvironments:
    """Answers the run's questions from the actors' reports, and from a copy that never steps."""

    def __init__(self, local: Any, config: EnvConfig) -> None:
        self.first, self.spaces = local.first, local.spaces
        self.inner = local.inner if config.vector == "copies" else None
        self.offers_mask, self.close = local.offers_mask, local.close
        self.episodes: list[tuple[float, int]] = []
        self.statistics = config.wrapper_statistics

    def take_episodes(self) -> list[tuple[float, int]]:
        episodes, self.episodes = self.episodes, []
        return episodes

    def wrapper_statistics(self) -> list[dict[str, Any]]:
        return self.statistics


class Fleet(Collector):
    """A run's collector when it has actors. Each plays one rollout ahead of the learner."""

    def __init__(
        self, config: Config, env: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool]
    ) -> None:
        one = env.model_copy(update={"num_envs": 1, "parallel": False})
        local = make_collector(config, one if env.vector == "copies" else env, seeds, run_has_drawn)
        super().__init__(local.envs)
        self._config, self._env = config, env
        self._engine: Engine | None = None
        #: The updates behind each busy actor's weights. The actor that was asked first is first.
        self._asked: dict[int, int] = {}
        self._deaths: Counter[int] = Counter()
        self._starts = 0
        #: The rollout in hand: its transitions, their environments, and its weights' updates.
        self._transitions: Any = None
        self._sources, self._version = np.zeros(0, int), 0
        #: Since the last line of metrics: the sum of the transitions' lags, and their count.
        self._lags = self._counted = 0

    def start(self, agent: Agent) -> None:
        super().start(agent)
        self._agent, self.envs = agent, _RemoteEnvironments(self.envs, self._env)
        kind = RayEngine if self._config.actors.engine == "ray" else ProcessEngine
        # Before the buffer fills, since a forked process keeps its parent's memory alive.
        self._engine = engine = kind(self._config, gym.registry.get(self._env.id))
        for index in range(self._config.actors.count):
            engine.launch(index)

    def receive(
        self, buffer: TorchReplayBuffer, normaliser: Normaliser, step: int, updates: int, most: int
    ) -> int:
        """Store up to `most` transitions, and return their number. It waits only briefly."""
        if not len(self._sources):
            self._fetch(buffer, normaliser, step, updates)
        sources, self._sources = self._sources[:most], self._sources[most:]
        if len(sources):
            stored = take_rows(self._transitions, slice(most))
            self._transitions = take_rows(self._transitions, slice(most, None))
            buffer.add_rows(stored, sources)
            normaliser.add_transitions(stored, sources)
            self.total_reward += float(stored["reward"].sum())
            self._lags += (updates - self._version) * len(sources)
            self._counted += len(sources)
        return len(sources)

    def take_metrics(self) -> dict[str, float]:
        lags, counted, self._lags, self._counted = self._lags, self._counted, 0, 0
        return {"train/policy_lag": lags / counted} if counted else {}

    def _fetch(
        self, buffer: TorchReplayBuffer, normaliser: Normaliser, step: int, updates: int
    ) -> None:
        assert self._engine is not None
        for index in range(self._config.actors.count) if not self._asked else ():
            self._ask(index, normaliser, step, updates)
        if (ready := self._engine.first_ready(list(self._asked), _WAIT_SECONDS)) is None:
            return
        size = self._env.num_envs
        try:
            answer: Rollout | Failure = pickle.loads(self._engine.receive(ready))
        except ActorDiedError as death:
            self._start_again(ready, death)
            buffer.truncate_episodes(envs := range(ready * size, (ready + 1) * size))
            if normaliser.rewards is not None:
                normaliser.rewards.returns[envs] = 0
        else:
            if isinstance(answer, Failure):
                raise answer.as_error(f"actor {ready}")
            self._transitions, self._sources = answer.transitions, answer.envs + ready * size
            self._version, self._deaths[ready] = self._asked[ready], 0
            self.envs.episodes += answer.episodes
            if ready == 0 or not self.envs.statistics:
                self.envs.statistics = answer.wrapper_statistics
        self._ask(ready, normaliser, step, updates)

    def _ask(self, index: int, normaliser: Normaliser, step: int, updates: int) -> None:
        assert self._engine is not None
        held, start, weights = self._asked.pop(index, None), None, None
        if held is None:
            self._starts += 1
            seed = np.random.SeedSequence([self._config.seed, self._starts]).generate_state(1)
            start = Start(int(seed[0]), self.envs.statistics)
        if held != updates:
            weights = safetensors.torch.save(Weights.of(self._agent, normaliser, []).tensors)
        self._engine.send(index, pickle.dumps(Order(step, weights, normaliser.statistics(), start)))
        self._asked[index] = updates

    def _start_again(self, index: int, death: ActorDiedError) -> None:
        assert self._engine is not None
        self._deaths[index] += 1
        if self._deaths[index] >= MOST_DEATHS_IN_A_ROW:
            raise ChildProcessError(
                f"actor {index} died {MOST_DEATHS_IN_A_ROW} times without finishing a rollout "
                f"({death})"
            ) from death
        log.warning(f"Actor {index} died ({death}). Another takes its place, with new episodes.")
        del self._asked[index]
        self._engine.launch(index)

    def get_state(self) -> dict[str, Any]:
        return {
            "total_reward": self.total_reward,
            "starts": self._starts,
            "wrapper_statistics": self.envs.wrapper_statistics(),
        }

    def restore(self, state: dict[str, Any]) -> bool:
        self.total_reward, self._starts = state["total_reward"], state["starts"]
        self.envs.statistics = state["wrapper_statistics"]
        log.info("The actors start new episodes, and the unfinished ones are marked as truncated.")
        return False

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()
        super().close()
