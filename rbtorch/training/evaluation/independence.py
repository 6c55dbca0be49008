"""Whether an environment's games are independent, so that copies of it can play side by side."""

from typing import Any

from gymnasium import Env, wrappers

from rbtorch._gym import layers
from rbtorch.training.environments.attributes import EnvMemory
from rbtorch.training.environments.checked import CheckedEnv
from rbtorch.training.evaluation.playing import restart

#: With the classes of these modules, a game follows from its seed and actions alone.
_FORGETFUL = (
    "ale_py.env",
    "gymnasium.envs.box2d.bipedal_walker",
    "gymnasium.envs.box2d.lunar_lander",
    "gymnasium.envs.classic_control.",
    "gymnasium.envs.mujoco.",
    "gymnasium.envs.toy_text.",
    "gymnasium.wrappers.atari_preprocessing",
    "gymnasium.wrappers.common",
    "gymnasium.wrappers.stateful_action",
    "gymnasium.wrappers.stateful_observation",  # Evaluation freezes NormalizeObservation.
    "gymnasium.wrappers.transform_",
    "minatar.gym",
    "rbtorch.",
    "stable_baselines3.common.atari_wrappers",
)
#: These call a function of the user's.
_UNKNOWN = (wrappers.TransformAction, wrappers.TransformObservation, wrappers.TransformReward)


def is_known_to_forget(env: CheckedEnv) -> bool:
    return all(
        (type(layer).__module__.startswith(_FORGETFUL) and type(layer) not in _UNKNOWN)
        # Scores are taken beneath the config's wrappers.
        or (type(layer) is wrappers.NormalizeReward and env.task in layers(layer))
        for layer in layers(env.env)
    )


def shows_all_its_state(env: CheckedEnv) -> bool:
    """Whether it is made of small plain values: no file, connection or native simulator."""
    memory = EnvMemory(env.env)
    holds_another = any(isinstance(each, Env) for each in vars(env.unwrapped).values())
    return not holds_another and memory.fingerprint().keys() <= memory.copy().keys()


def state_after_reset(env: CheckedEnv, seed: int) -> Any:
    """If this is the same after a game as before it, the game left no trace for the next."""
    restart(env, seed)
    return EnvMemory(env.env).fingerprint() if shows_all_its_state(env) else object()
