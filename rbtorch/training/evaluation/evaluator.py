"""Scoring a policy: exactly on a finite MDP, and by playing episodes anywhere else."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from rbtorch import theory
from rbtorch._trees import as_array
from rbtorch.agents import Agent, DeepAgent, LinearActorCritic
from rbtorch.envs import FiniteMDP
from rbtorch.training.config.build import Seeds, bare_finite_mdp, make_env
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.checked import CheckedEnv
from rbtorch.training.environments.native import Native
from rbtorch.training.environments.own import UncopyableError
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.evaluation.playing import Game, has_independent_games, play
from rbtorch.training.evaluation.vector_playing import play_in_vector
from rbtorch.training.evaluation.video import Video
from rbtorch.training.normalisation import Normaliser, normalising_wrappers, restore_moments
from rbtorch.training.policies.weights import Weights
from rbtorch.training.random_streams import GlobalStreams

log = logging.getLogger(__name__)

#: How many games share a forward pass.
_SIDE_BY_SIDE = 20
_MOST_IN_VECTOR = 256
#: In evaluation, these always take the same action for the same observation.
_REACTIVE = (DeepAgent.select_actions, LinearActorCritic.select_actions)

#: Told the episodes that are over, all episodes, and the steps of the longest that is under way.
Watcher = Callable[[int, int, int], None]


class Stopped(BaseException):
    """Raised by a watcher to drop an evaluation. No environment can mistake it for an error."""


class Evaluator:
    """Has its own environments and random streams, and seeds them afresh for every score.

    The environment is the task as it was made: episodic even if training made it continuing.
    None is made if there is nothing to play, or if `training_env` has tables to score from.
    """

    def __init__(
        self,
        config: Config,
        episodes: int,
        spaces: Spaces,
        training_env: gym.Env | None = None,
        *,
        seed: int | None = None,
        has_memory: bool = False,
    ) -> None:
        self._config, self._episodes, self._env_config = config, episodes, config.env
        self._seed = Seeds.split(config.seed if seed is None else seed).evaluation
        self._warned: set[str] = set()
        self._closing = ExitStack()
        #: For one game at a time.
        self.env: CheckedEnv | None = None
        self._vector: Native | None = None
        self._copies: list[CheckedEnv] = []
        self._mdp = None if training_env is None else bare_finite_mdp(training_env)
        if config.eval.wrappers is not None:
            self._env_config = config.env.model_copy(update={"wrappers": config.eval.wrappers})
            self._mdp = None
        if episodes and (self._mdp is None or has_memory):
            self._open(spaces)
        if has_memory:  # Its policy is no table of states.
            self._mdp = None
        self.is_exact = self._mdp is not None
        if mdp := self._mdp:
            self._optimum = theory.optimal_average_reward(
                mdp.transitions, mdp.rewards, start=mdp.initial_state
            )

    def _open(self, spaces: Spaces) -> None:
        try:
            if self._env_config.vector == "copies":
                self.env = self._closing.enter_context(self._make_env())
                self._mdp, found = bare_finite_mdp(self.env.env), Spaces.of(self.env)
            else:
                found = self._fresh_vector().spaces
        except UncopyableError as error:
            log.warning(f"The run will not be evaluated, as {error}.")
            return
        if reason := spaces.misfit(found):
            self.close()
            changed = " under eval.wrappers" * (self._config.eval.wrappers is not None)
            raise ValueError(f"the policy cannot act in {self._env_config.id}{changed}: {reason}")

    def score(
        self, agent: Agent, normaliser: Normaliser, weights: Weights, watch: Watcher
    ) -> dict[str, Any]:
        """The figures that go into summary.json. `weights` gives the wrappers' statistics."""
        with self._evaluating(agent):
            if mdp := self._mdp:
                table = _policy_table(agent, normaliser, mdp)
                reward = theory.average_reward(
                    mdp.transitions, mdp.rewards, table, start=mdp.initial_state
                )
                return {"average_reward": reward, "optimal_average_reward": self._optimum}
            games: list[Any]
            if self._vector is not None:
                envs, limit = self._fresh_vector(), self._config.eval.max_steps
                self._fix_statistics(envs.first, weights)
                games = play_in_vector(envs, agent, normaliser, self._episodes, limit, watch)
            elif self.env is not None:
                games = self._play(self.env, agent, normaliser, weights, watch)
            else:
                return {}
        if any(game.was_cut for game in games):
            limit = self._config.eval.max_steps
            self._warn_once(f"An evaluation episode was cut at eval.max_steps={limit}.")
        returns = [game.score for game in games]
        score = {
            "eval_return": float(np.mean(returns)),
            "eval_return_std": float(np.std(returns)),
            "eval_returns": returns,
        }
        if any(game.success is not None for game in games):
            score["eval_success_rate"] = float(np.mean([bool(game.success) for game in games]))
            score["eval_any_success_rate"] = float(np.mean([game.had_success for game in games]))
        return score

    def record(self, agent: Agent, normaliser: Normaliser, weights: Weights, video: Video) -> None:
        """Film the first of the episodes that `score` plays."""
        if self.env is None and self._env_config.is_own:
            raise ValueError("a video needs a single environment: give one as env=")
        self.env = self.env or self._closing.enter_context(self._make_env())
        with self._evaluating(agent), video.headless(self.env), ExitStack() as own:
            try:
                env = own.enter_context(self._make_env(render=True))
            except UncopyableError:
                env = self.env
            self._prepare(env, weights)
            game = Game(env, self._seed, self._config.eval.max_steps, skip_loops=False)

            def frames() -> Iterator[Any]:
                yield env.render()
                for _ in play([game], agent, normaliser):
                    yield env.render()

            video.write(frames(), env.metadata.get("render_fps"))

    @contextmanager
    def _evaluating(self, agent: Agent) -> Iterator[None]:
        streams = GlobalStreams(self._seed, self._config.device)
        with agent.evaluating(self._seed), torch.no_grad(), streams:
            yield

    def _play(
        self,
        env: CheckedEnv,
        agent: Agent,
        normaliser: Normaliser,
        weights: Weights,
        watch: Watcher,
    ) -> list[Game]:
        # An agent that overrides `act` may keep one episode's state on itself.
        in_turn = agent.acts_through_adaptor or env.render_mode == "human"
        width = 1 if in_turn or not has_independent_games(env) else _SIDE_BY_SIDE
        while len(self._copies) < min(self._episodes, width) - 1:
            watch(0, self._episodes, 0)
            self._copies.append(self._closing.enter_context(self._make_env()))
        envs = [env, *self._copies]
        for each in envs:
            self._prepare(each, weights)
        games: list[Game] = []
        limit, is_reactive = self._config.eval.max_steps, type(agent).select_actions in _REACTIVE
        while (start := len(games)) < self._episodes:
            for each in envs[: self._episodes - start]:
                watch(start, self._episodes, 0)
                games.append(Game(each, self._seed + len(games), limit, skip_loops=is_reactive))
            latest = games[start:]
            for steps, _ in enumerate(play(latest, agent, normaliser), 1):
                watch(start + sum(game.is_over for game in latest), self._episodes, steps)
        return games

    def _prepare(self, env: CheckedEnv, weights: Weights) -> None:
        env.seed_spaces(self._seed)
        self._fix_statistics(env, weights)

    def _fix_statistics(self, env: Any, weights: Weights) -> None:
        wrappers, statistics = normalising_wrappers(env), weights.observation_statistics
        can_freeze = all(hasattr(each, "update_running_mean") for each in wrappers)
        if len(statistics) != len(wrappers) or not can_freeze:
            self._warn_once(
                "Evaluation cannot use the observation statistics of training as they were, so "
                "scores may be wrong: the run did not save them, eval.wrappers differs in its "
                "normalising wrapper, or that has no update_running_mean to switch off."
            )
        for wrapper, saved in zip(wrappers, statistics, strict=False):
            restore_moments(wrapper.obs_rms, saved)
            wrapper.update_running_mean = False

    def _make_env(self, *, render: bool = False) -> CheckedEnv:
        # As in training, so that a task that is drawn when it is made is the same task.
        with GlobalStreams(Seeds.split(self._config.seed).torch, self._config.device):
            return CheckedEnv(make_env(self._env_config, render=render), self._env_config.id)

    def _fresh_vector(self) -> Native:
        """One that will play the same games as ever. EnvPool can be seeded only as it is made."""
        config, env = self._config, self._env_config
        if self._vector is None or not env.is_own:
            self._close_vector()
            env = env.model_copy(update={"num_envs": min(self._episodes, _MOST_IN_VECTOR)})
            with GlobalStreams(Seeds.split(config.seed).torch, config.device):
                self._vector = Native(env, self._seed, config.device, config.threads)
        self._vector.is_quiet, self._vector.steps = True, 0
        return self._vector

    def _close_vector(self) -> None:
        if self._vector is not None:
            self._vector.close()
        self._vector = None

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)

    def close(self) -> None:
        with self._closing:
            self._close_vector()


def _policy_table(agent: Any, normaliser: Normaliser, mdp: FiniteMDP) -> np.ndarray:
    """The agent's own table of probabilities if it has one, or else its greedy choices."""
    if hasattr(agent, "policy_table"):
        return np.asarray(agent.policy_table())
    num_states, num_actions = mdp.rewards.shape
    choices = agent.select_actions(normaliser.for_agent(np.arange(num_states)), None, False)[0]
    return np.eye(num_actions)[as_array(choices).astype(np.int64)]
