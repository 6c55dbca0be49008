"""Scoring a policy: exactly on a finite MDP, and by playing episodes anywhere else."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from rbtorch import theory
from rbtorch.agents import Agent
from rbtorch.envs import FiniteMDP
from rbtorch.training.config.build import Seeds, bare_finite_mdp, make_env
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.checked import CheckedEnv
from rbtorch.training.environments.own import OneOfAKind
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.evaluation import independence
from rbtorch.training.evaluation.playing import Game, play
from rbtorch.training.evaluation.video import Video
from rbtorch.training.normalisation import Normaliser, normalising_wrappers, restore_moments
from rbtorch.training.policies.acting import Acting
from rbtorch.training.policies.weights import Weights
from rbtorch.training.random_streams import GlobalStreams

log = logging.getLogger(__name__)

#: How many games share a forward pass.
_SIDE_BY_SIDE = 20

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
    ) -> None:
        self._config, self._episodes, self._env_config = config, episodes, config.env
        self._seed = Seeds.split(config.seed if seed is None else seed).evaluation
        self._warned: set[str] = set()
        self._closing = ExitStack()
        #: For one game at a time.
        self.env: CheckedEnv | None = None
        self._copies: list[CheckedEnv] = []
        self._found_dependent = False
        #: The steps of each game of the latest score.
        self.lengths: list[int] = []
        self._mdp = None if training_env is None else bare_finite_mdp(training_env)
        if config.eval.wrappers is not None:
            self._env_config = config.env.model_copy(update={"wrappers": config.eval.wrappers})
            self._mdp = None
        if episodes and self._mdp is None:
            self._open(spaces)
        self.is_exact = self._mdp is not None
        if mdp := self._mdp:
            self._optimum = theory.optimal_average_reward(
                mdp.transitions, mdp.rewards, start=mdp.initial_state
            )

    def _open(self, spaces: Spaces) -> None:
        try:
            self.env = self._closing.enter_context(self._make_env())
        except OneOfAKind as error:
            log.warning(f"The run will not be evaluated, as {error}.")
            return
        if reason := spaces.misfit(Spaces.of(self.env)):
            self.close()
            changed = " under eval.wrappers" * (self._config.eval.wrappers is not None)
            raise ValueError(f"the policy cannot act in {self._env_config.id}{changed}: {reason}")
        self._mdp = bare_finite_mdp(self.env.env)

    def score(
        self, agent: Agent, normaliser: Normaliser, weights: Weights, watch: Watcher
    ) -> dict[str, Any]:
        """The figures that go into summary.json. `weights` gives the wrappers' statistics."""
        with self._acting(agent, normaliser) as acting:
            if mdp := self._mdp:
                table = _policy_table(agent, acting, mdp)
                reward = theory.average_reward(
                    mdp.transitions, mdp.rewards, table, start=mdp.initial_state
                )
                return {"average_reward": reward, "optimal_average_reward": self._optimum}
            if self.env is None:
                return {}
            games = self._side_by_side(self.env, acting, weights, watch)
            games = games or self._play([self.env], acting, weights, watch)
        self.lengths = [game.steps for game in games]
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
        return score

    def record(self, agent: Agent, normaliser: Normaliser, weights: Weights, video: Video) -> None:
        """Film the first of the episodes that `score` plays."""
        assert self.env is not None
        with (
            self._acting(agent, normaliser) as acting,
            video.headless(self.env),
            ExitStack() as own,
        ):
            try:
                env = own.enter_context(self._make_env(render=True))
            except OneOfAKind:
                env = self.env
            self._prepare(env, weights)
            game = Game(env, self._seed, self._config.eval.max_steps, acting)

            def frames() -> Iterator[Any]:
                yield env.render()
                while not game.is_over:
                    game.step(acting.on_one(env.obs))
                    yield env.render()

            video.write(frames(), env.metadata.get("render_fps"))

    @contextmanager
    def _acting(self, agent: Agent, normaliser: Normaliser) -> Iterator[Acting]:
        streams = GlobalStreams(self._seed, self._config.device)
        with agent.evaluating(self._seed), torch.no_grad(), streams:
            yield Acting(agent, normaliser.observations)

    def _side_by_side(
        self, env: CheckedEnv, acting: Acting, weights: Weights, watch: Watcher
    ) -> list[Game] | None:
        """The games, unless playing them at once could change them."""
        width = min(self._episodes, _SIDE_BY_SIDE)
        shows_itself = env.render_mode == "human"
        if width == 1 or not acting.acts_by_row or shows_itself or self._found_dependent:
            return None
        if independence.is_known_to_forget(env):
            self._make_copies(width - 1, watch)
            return self._play([env, *self._copies], acting, weights, watch)
        try:
            games = self._on_trial(env, width, acting, weights, watch)
        except Exception:  # As when only one can exist. Any other error will come again.
            games = None
        if games is None:
            log.debug("Evaluation episodes may depend on each other, so they are played in turn.")
            self._found_dependent = True
            self._close_copies()
        return games

    def _on_trial(
        self, env: CheckedEnv, width: int, acting: Acting, weights: Weights, watch: Watcher
    ) -> list[Game] | None:
        """For a user's code: play on copies, and keep the games if they left no trace."""
        if env.render_mode or not independence.shows_all_its_state(env):
            return None
        with GlobalStreams(self._seed, self._config.device) as streams:
            for count in (1, width):  # One first, in case a reset starts a simulator.
                self._make_copies(count, watch)
                for each in self._copies:
                    self._prepare(each, weights)
                fresh = independence.state_after_reset(self._copies[0], self._seed)
                if not self._all_return_to(fresh, streams):
                    return None
            games = self._play(self._copies, acting, weights, watch)
            return games if self._all_return_to(fresh, streams) else None

    def _all_return_to(self, fresh: Any, streams: GlobalStreams) -> bool:
        states = (independence.state_after_reset(each, self._seed) for each in self._copies)
        return all(each == fresh for each in states) and not streams.drawn_from(count_torch=True)

    def _play(
        self, envs: list[CheckedEnv], acting: Acting, weights: Weights, watch: Watcher
    ) -> list[Game]:
        games: list[Game] = []
        for env in envs:
            self._prepare(env, weights)
        while (start := len(games)) < self._episodes:
            for env in envs[: self._episodes - start]:
                watch(start, self._episodes, 0)
                seed = self._seed + len(games)
                games.append(Game(env, seed, self._config.eval.max_steps, acting))
            latest = games[start:]

            def on_step(start: int = start, latest: list[Game] = latest) -> None:
                over = sum(game.is_over for game in latest)
                watch(start + over, self._episodes, max(game.steps for game in latest))

            play(latest, acting, on_step)
        return games

    def _prepare(self, env: CheckedEnv, weights: Weights) -> None:
        env.seed_spaces(self._seed)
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

    def _make_copies(self, count: int, watch: Watcher) -> None:
        while len(self._copies) < count:
            watch(0, self._episodes, 0)
            self._copies.append(self._make_env())

    def _close_copies(self) -> None:
        while self._copies:
            self._copies.pop().close()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)

    def close(self) -> None:
        with self._closing:
            self._close_copies()


def _policy_table(agent: Any, acting: Acting, mdp: FiniteMDP) -> np.ndarray:
    """The agent's own table of probabilities if it has one, or else its greedy choices."""
    if hasattr(agent, "policy_table"):
        return np.asarray(agent.policy_table())
    num_states, num_actions = mdp.rewards.shape
    states = np.arange(num_states)
    choices = acting.on_batch(states) if acting.acts_by_row else map(acting.on_one, states)
    return np.eye(num_actions)[[int(each) for each in choices]]
