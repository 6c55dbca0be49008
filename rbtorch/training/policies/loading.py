"""`load_policy` and `evaluate`: a run's policy, from its folder."""

import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym

from rbtorch._checks import flag, whole_number
from rbtorch.agents import Agent
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import (
    Seeds,
    make_agent,
    make_normaliser,
    spaces_of,
    with_own_environment,
)
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.own import OwnEnvironment
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.evaluation.evaluator import Evaluator
from rbtorch.training.evaluation.video import Video
from rbtorch.training.memory import Memory
from rbtorch.training.normalisation import (
    Normaliser,
    ObservationNormaliser,
    Scaler,
)
from rbtorch.training.policies.acting import Entrance
from rbtorch.training.policies.weights import Weights
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)


def load_policy(
    run: str | Path,
    *,
    best: bool = False,
    apply_wrapper: bool = False,
    device: str = "cpu",
    config_dir: str | Path | None = None,
) -> Agent:
    """The agent of a run folder, in evaluation mode, with the statistics of `env.normalize`.

    `policy.act(obs)` takes one observation or a batch. `policy(obs)` takes a batch of tensors,
    and is what `torch.export` traces. This imports the classes that the run's config names, so
    load only runs that you trust.

    Args:
        run: The run's folder.
        best: The weights with the highest evaluation, in place of the last.
        apply_wrapper: Also do the work of the run's `NormalizeObservation` wrapper.
        device: Where the policy computes.
        config_dir: Where your own modules are, if they have moved since.

    Returns:
        The agent.
    """
    folder = RunFolder(run)
    config = _config_of(folder, device, config_dir)
    weights, _, agent, normaliser = _load(folder, config, best)
    normalise: ObservationNormaliser | Scaler | None = normaliser.observations
    if flag("apply_wrapper", apply_wrapper) and weights.observation_statistics:
        normalise = _in_place_of_wrapper(weights, agent)
    elif weights.observation_statistics:
        log.warning(
            "This policy expects observations that its NormalizeObservation wrapper has "
            "normalised. With load_policy(run, apply_wrapper=True) it takes raw ones."
        )
    if normalise is not None:
        normalise.fix(agent.device)
    Entrance(agent, normalise)
    return agent


def evaluate(
    run: str | Path,
    *,
    episodes: int | None = None,
    seed: int | None = None,
    best: bool = False,
    video: str | Path | None = None,
    env: gym.Env | gym.vector.VectorEnv | Callable[[], Any] | None = None,
    device: str = "cpu",
    config_dir: str | Path | None = None,
) -> dict[str, Any]:
    """Score a run's policy. By default on the same episodes as the run itself did.

    Args:
        run: The run's folder.
        episodes: How many; by default the run's `eval.episodes`.
        seed: Chooses other episodes.
        best: The weights with the highest evaluation, in place of the last.
        video: A .gif or .mp4 file to write, of the first episode.
        env: An environment or a function that makes one, in place of the run's `env.id`.
        device: Where the policy computes.
        config_dir: Where your own modules are, if they have moved since.

    Returns:
        The evaluation's results by name, such as "eval_return".
    """
    episodes = None if episodes is None else whole_number("episodes", episodes)
    seed = None if seed is None else whole_number("seed", seed, minimum=0)
    film = None if video is None else Video(video)
    folder = RunFolder(run)
    config = _config_of(folder, device, config_dir)
    weights, spaces, agent, normaliser = _load(folder, config, best)
    if env is not None:
        own = OwnEnvironment(env, lend=False)
        config = with_own_environment(config, own, own.id)
    episodes = episodes or config.eval.episodes or 20
    with GlobalStreams(0):  # Importing Rich draws from `random`.
        from rbtorch.training.sinks.console import ProgressDisplay
    has_memory = Memory(agent, 1).state is not None
    with (
        closing(Evaluator(config, episodes, spaces, seed=seed, has_memory=has_memory)) as evaluator,
        closing(ProgressDisplay(0, bar=True)) as progress,
    ):
        if film is not None:
            evaluator.record(agent, normaliser, weights, film)
        return evaluator.score(agent, normaliser, weights, progress.show_evaluation)


def _config_of(folder: RunFolder, device: str, config_dir: str | Path | None) -> Config:
    config = folder.read_config().model_copy(update={"device": device})
    return make_importable(config, folder.path, config_dir)


def _load(
    folder: RunFolder, config: Config, best: bool
) -> tuple[Weights, Spaces, Agent, Normaliser]:
    path = folder.weights_file(best=flag("best", best))
    with GlobalStreams(Seeds.split(config.seed).torch, config.device):
        spaces = Spaces.load(folder.spaces) if config.env.is_own else spaces_of(config.env)
        agent = make_agent(config, spaces)
    normaliser = make_normaliser(config, spaces, agent)
    weights = Weights.read(path)
    try:
        weights.give_to(agent, normaliser)
    except ValueError as error:
        raise ValueError(f"{path} does not hold this run's agent: {error}") from None
    return weights, spaces, agent.eval(), normaliser


def _in_place_of_wrapper(weights: Weights, agent: Agent) -> Scaler:
    saved, *others = weights.observation_statistics
    if others or "epsilon" not in saved or "observations" in weights.normalize:
        raise ValueError(
            "apply_wrapper needs Gymnasium's NormalizeObservation to be the last thing that "
            "changes the observations, and the only one that normalises them"
        )
    scaler = Scaler(agent.observation_space.shape, epsilon=saved["epsilon"], limit=float("inf"))
    scaler.set_state(saved)
    return scaler
