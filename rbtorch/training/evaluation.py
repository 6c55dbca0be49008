"""Scoring a policy: exactly on a finite MDP, and by playing episodes anywhere else."""

import logging
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save

from rbtorch import theory
from rbtorch._checks import whole_number
from rbtorch._files import atomic_write
from rbtorch._run_files import FORMAT_VERSION
from rbtorch.agents import Agent
from rbtorch.envs import FiniteMDP
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import Seeds, bare_finite_mdp, make_agent, make_env
from rbtorch.training.config.keys import Config
from rbtorch.training.resumable_env import ResumableEnv
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)


def load_policy(
    run: str | Path, *, device: str = "cpu", config_dir: str | Path | None = None
) -> Agent:
    """The agent of a run folder, in evaluation mode: call `act(obs)`.

    This imports the classes that the run's config names, so load only runs that you trust.
    `config_dir` is where your own modules are, if they have moved since.
    """
    return _load(RunFolder(run), device, config_dir)[1]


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
    config, agent = _load(RunFolder(run), device, config_dir)
    if seed is not None:
        config = config.model_copy(update={"seed": seed})
    with closing(Evaluator(config, episodes or config.eval.episodes or 20)) as evaluator:
        return evaluator.score(agent)


class Evaluator:
    """Has its own environment and random streams, and starts them afresh for every score.

    The environment is the task as it was made: episodic even if training made it continuing.
    """

    def __init__(self, config: Config, episodes: int) -> None:
        self._seed = Seeds.split(config.seed).evaluation
        self._episodes = episodes
        self._max_steps = config.eval.max_steps
        self._warned_of_cut = False
        self._env = ResumableEnv(make_env(config.env), self._seed, config.env.id)
        if self._env.has_wrapper_attr("obs_rms"):
            log.warning(
                "NormalizeObservation's statistics are neither saved nor shared with evaluation, "
                "so scores will be wrong: normalise inside the network instead."
            )
        self._mdp = bare_finite_mdp(self._env.env)
        self.is_exact = self._mdp is not None
        if mdp := self._mdp:
            self._optimum = theory.optimal_average_reward(
                mdp.transitions, mdp.rewards, start=mdp.initial_state
            )

    def score(self, agent: Agent) -> dict[str, Any]:
        """The figures that go into summary.json."""
        with agent.evaluating(self._seed), torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._seed)
            if mdp := self._mdp:
                reward = theory.average_reward(
                    mdp.transitions, mdp.rewards, _policy_table(agent, mdp), start=mdp.initial_state
                )
                return {"average_reward": reward, "optimal_average_reward": self._optimum}
            returns = [self._play(agent, self._seed + each) for each in range(self._episodes)]
        if not returns:
            return {}
        return {
            "eval_return": float(np.mean(returns)),
            "eval_return_std": float(np.std(returns)),
            "eval_returns": returns,
        }

    def _play(self, agent: Agent, seed: int) -> float:
        obs, _ = self._env.reset(seed=seed)
        for _ in range(self._max_steps):
            obs, _, terminated, truncated, _ = self._env.step(agent.act(obs))
            if terminated or truncated:
                return self._env.episode_return
        if not self._warned_of_cut:
            log.warning(f"An evaluation episode was cut at eval.max_steps={self._max_steps}.")
            self._warned_of_cut = True
        return self._env.episode_return

    def close(self) -> None:
        self._env.close()


def _policy_table(agent: Any, mdp: FiniteMDP) -> np.ndarray:
    """The agent's own table of probabilities if it has one, or else its greedy choices."""
    if hasattr(agent, "policy_table"):
        return np.asarray(agent.policy_table())
    num_states, num_actions = mdp.rewards.shape
    return np.eye(num_actions)[[int(agent.act(np.int64(state))) for state in range(num_states)]]


def save_weights(path: Path, agent: Agent) -> None:
    # Cloned, because safetensors refuses tensors that share memory.
    weights = {name: each.cpu().contiguous().clone() for name, each in agent.state_dict().items()}
    with atomic_write(path) as file:
        file.write(save(weights, metadata={"format_version": str(FORMAT_VERSION)}))


def _load(folder: RunFolder, device: str, config_dir: str | Path | None) -> tuple[Config, Agent]:
    config = folder.read_config().model_copy(update={"device": device})
    config = make_importable(config, folder.path, config_dir)
    if not folder.weights.exists():
        raise ValueError(f"{folder.path} has no weights: it stopped before its first checkpoint")
    with closing(make_env(config.env)) as env, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(Seeds.split(config.seed).torch)
        agent = make_agent(config, env)
    try:
        agent.load_state_dict(load_file(folder.weights))
    except (SafetensorError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{folder.weights} does not hold this run's agent: {reason}") from None
    return config, agent.eval()
