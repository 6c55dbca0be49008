"""`init_from`: the weights that a new run starts with."""

import logging
from pathlib import Path

import gymnasium as gym

from rbtorch.agents import Agent
from rbtorch.training.config.keys import Config, flatten
from rbtorch.training.normalisation import Normaliser, normalising_wrappers
from rbtorch.training.policies.weights import Weights
from rbtorch.training.run_folder import RunFolder

log = logging.getLogger(__name__)

#: Settings that change what weights mean, but not their shapes.
_MUST_MATCH = ("network.activation", "network.strides")


def initial_weights(config: Config, folder: RunFolder) -> Weights | None:
    """A run keeps its own copy, since the run that it came from may go on, or go."""
    if not config.init_from:
        return None
    if folder.config.exists() and folder.initial.exists():
        return Weights.read(folder.initial)
    path = Path(config.init_from).expanduser()
    source = RunFolder(path.parent if path.is_file() else path)
    if not path.is_file():
        if not path.is_dir():
            raise ValueError(f"init_from={config.init_from} is not a run folder or a weights file")
        source.read_config()
        path = source.best if source.best.exists() else source.weights_file(best=False)
    if source.config.is_file() and path.stem in (source.best.stem, source.weights.stem):
        theirs, ours = flatten(source.read_config().agent), flatten(config.agent)
        for key in _MUST_MATCH:
            if key in theirs and key in ours and theirs[key] != ours[key]:
                raise _misfit(config, f"agent.{key} is {theirs[key]} there, not {ours[key]}")
    log.info(f"Starting from the weights in {path}.")
    return Weights.read(path)


def start_from(
    weights: Weights, config: Config, agent: Agent, normaliser: Normaliser, env: gym.Env
) -> None:
    try:
        weights.give_to(agent, normaliser)
    except ValueError as error:
        raise _misfit(config, str(error)) from None
    if (normaliser.rewards is None) == ("returns" in weights.normalize):
        log.warning(
            "Only one of this run and its init_from normalises rewards, "
            "so the critic starts on the wrong scale."
        )
    if len(normalising_wrappers(env)) != len(weights.observation_statistics):
        raise _misfit(config, "the runs differ in their wrappers that normalise observations")


def _misfit(config: Config, reason: str) -> ValueError:
    return ValueError(f"the weights of init_from={config.init_from} do not fit this run: {reason}")
