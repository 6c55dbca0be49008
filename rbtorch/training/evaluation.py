"""Scoring a policy: exactly on a finite MDP, and by playing episodes anywhere else."""

import json
import logging
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save

from rbtorch import theory
from rbtorch._checks import whole_number
from rbtorch._files import atomic_write
from rbtorch._gym import layers
from rbtorch._run_files import FORMAT_VERSION
from rbtorch.agents import Agent
from rbtorch.envs import FiniteMDP
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import Seeds, bare_finite_mdp, make_agent, make_env
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.checked import CheckedEnv
from rbtorch.training.playing import can_play_side_by_side, play
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

#: How many games share a forward pass.
_SIDE_BY_SIDE = 20

#: The mean and variance of each wrapper that normalises observations, innermost first.
Statistics = list[tuple[np.ndarray, np.ndarray]]


def load_policy(
    run: str | Path, *, device: str = "cpu", config_dir: str | Path | None = None
) -> Agent:
    """The agent of a run folder, in evaluation mode: call `act(obs)`.

    This imports the classes that the run's config names, so load only runs that you trust.
    `config_dir` is where your own modules are, if they have moved since.
    """
    _, agent, statistics = _load(RunFolder(run), device, config_dir)
    if statistics:
        log.warning(
            "This policy expects normalised observations. Their mean and variance are under "
            '"observation_statistics" in the metadata of weights.safetensors.'
        )
    return agent


def evaluate(
    run: str | Path,
    *,
    episodes: int | None = None,
    seed: int | None = None,
    device: str = "cpu",
    config_dir: str | Path | None = None,
) -> dict[str, Any]:
    """Score a run's policy. By default on the same episodes as the run itself did."""
    episodes = None if episodes is None else whole_number("episodes", episodes)
    seed = None if seed is None else whole_number("seed", seed, minimum=0)
    config, agent, statistics = _load(RunFolder(run), device, config_dir)
    episodes = episodes or config.eval.episodes or 20
    with closing(Evaluator(config, episodes, seed=seed)) as evaluator:
        return evaluator.score(agent, statistics)


class Evaluator:
    """Has its own environment and random streams, and seeds them afresh for every score.

    The environment is the task as it was made: episodic even if training made it continuing.
    None is made if there is nothing to play, or if `training_env` has tables to score from.
    """

    def __init__(
        self,
        config: Config,
        episodes: int,
        training_env: gym.Env | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        self._seed = Seeds.split(config.seed if seed is None else seed).evaluation
        self._episodes, self._env_config = episodes, config.env
        self._max_steps, self._device = config.eval.max_steps, config.device
        self._warned: set[str] = set()
        self._env: CheckedEnv | None = None
        self._mdp = None if training_env is None else bare_finite_mdp(training_env)
        if episodes and self._mdp is None:
            # As in training, so that a task that is drawn when it is made is the same task.
            with GlobalStreams(Seeds.split(config.seed).torch, config.device):
                self._env = self._make_env()
            self._mdp = bare_finite_mdp(self._env.env)
        self.is_exact = self._mdp is not None
        if mdp := self._mdp:
            self._optimum = theory.optimal_average_reward(
                mdp.transitions, mdp.rewards, start=mdp.initial_state
            )

    def score(self, agent: Agent, statistics: Statistics) -> dict[str, Any]:
        """The figures that go into summary.json."""
        with agent.evaluating(self._seed), torch.no_grad(), GlobalStreams(self._seed, self._device):
            if mdp := self._mdp:
                reward = theory.average_reward(
                    mdp.transitions, mdp.rewards, _policy_table(agent, mdp), start=mdp.initial_state
                )
                return {"average_reward": reward, "optimal_average_reward": self._optimum}
            if (env := self._env) is None:
                return {}
            self._freeze(env, statistics)
            env.seed_spaces(self._seed)
            if env.task:
                env.task.obey_next_seed()
            returns = self._returns(env, agent)
        return {
            "eval_return": float(np.mean(returns)),
            "eval_return_std": float(np.std(returns)),
            "eval_returns": returns,
        }

    def _freeze(self, env: gym.Env, statistics: Statistics) -> None:
        normalisers = _normalisers(env)
        can_freeze = all(hasattr(each, "update_running_mean") for each in normalisers)
        if len(statistics) != len(normalisers) or not can_freeze:
            self._warn_once(
                "Evaluation cannot use the observation statistics of training as they were, so "
                "scores may be wrong: the run did not save them, or its wrapper has no "
                "update_running_mean to switch off."
            )
        for wrapper, (mean, var) in zip(normalisers, statistics, strict=False):
            wrapper.obs_rms.mean, wrapper.obs_rms.var = mean.copy(), var.copy()
            wrapper.update_running_mean = False

    def _make_env(self) -> CheckedEnv:
        return CheckedEnv(make_env(self._env_config), self._env_config.id)

    def _returns(self, first: CheckedEnv, agent: Agent) -> list[float]:
        width = min(self._episodes, _SIDE_BY_SIDE) if can_play_side_by_side(first, agent) else 1
        returns: list[float] = []
        with ExitStack() as stack:
            envs = [first, *(stack.enter_context(self._make_env()) for _ in range(width - 1))]
            for start in range(0, self._episodes, width):
                seeds = range(self._seed, self._seed + self._episodes)[start : start + width]
                play(envs[: len(seeds)], seeds, agent, self._max_steps)
                returns += map(self._return_of, envs[: len(seeds)])
        return returns

    def _return_of(self, env: CheckedEnv) -> float:
        if env.finished:
            return env.finished[0][0]
        self._warn_once(f"An evaluation episode was cut at eval.max_steps={self._max_steps}.")
        return env.episode_return

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)

    def close(self) -> None:
        if self._env is not None:
            self._env.close()


def observation_statistics(env: gym.Env) -> Statistics:
    return [(np.array(each.obs_rms.mean), np.array(each.obs_rms.var)) for each in _normalisers(env)]


def _normalisers(env: gym.Env) -> list[Any]:
    return [each for each in layers(env) if hasattr(getattr(each, "obs_rms", None), "var")]


def _policy_table(agent: Any, mdp: FiniteMDP) -> np.ndarray:
    """The agent's own table of probabilities if it has one, or else its greedy choices."""
    if hasattr(agent, "policy_table"):
        return np.asarray(agent.policy_table())
    num_states, num_actions = mdp.rewards.shape
    return np.eye(num_actions)[[int(agent.act(np.int64(state))) for state in range(num_states)]]


def save_weights(path: Path, agent: Agent, statistics: Statistics) -> None:
    # Cloned, because safetensors refuses tensors that share memory.
    weights = {name: each.cpu().contiguous().clone() for name, each in agent.state_dict().items()}
    metadata = {"format_version": str(FORMAT_VERSION)}
    if statistics:
        metadata["observation_statistics"] = json.dumps(
            [{"mean": m.tolist(), "var": v.tolist(), "dtype": m.dtype.name} for m, v in statistics]
        )
    with atomic_write(path) as file:
        file.write(save(weights, metadata=metadata))


def _read_statistics(path: Path) -> Statistics:
    with safe_open(path, framework="np") as file:
        saved = json.loads((file.metadata() or {}).get("observation_statistics", "[]"))
    return [(np.array(s["mean"], s["dtype"]), np.array(s["var"], s["dtype"])) for s in saved]


def _load(
    folder: RunFolder, device: str, config_dir: str | Path | None
) -> tuple[Config, Agent, Statistics]:
    config = folder.read_config().model_copy(update={"device": device})
    config = make_importable(config, folder.path, config_dir)
    if not folder.weights.exists():
        raise ValueError(f"{folder.path} has no weights: it stopped before its first checkpoint")
    streams = GlobalStreams(Seeds.split(config.seed).torch, device)
    with streams, closing(make_env(config.env)) as env:
        agent = make_agent(config, env)
    try:
        agent.load_state_dict(load_file(folder.weights))
        statistics = _read_statistics(folder.weights)
    except (SafetensorError, RuntimeError, ValueError, KeyError, TypeError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{folder.weights} does not hold this run's agent: {reason}") from None
    return config, agent.eval(), statistics
