"""Making a task's own vector environment, or EnvPool's, from a config."""

from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from rbtorch import _gym
from rbtorch.training.config.keys import EnvConfig

_FIRE = 1
#: The key in `info` that marks the episodes that ended while their games go on.
GOES_ON = "game_goes_on"
#: What ale-py's vector environment does where a config has no wrapper that asks for more.
_BARE_ATARI = {"stack_num": 1, "use_fire_reset": False, "reward_clipping": False}


def make_simulator(config: EnvConfig, seed: int, threads: int) -> tuple[VectorEnv, list[Any]]:
    """The vector environment, and those of `env.wrappers` that still have to go around it."""
    if config.is_own:
        return config.own_factory()(), config.wrappers
    if config.vector == "envpool":
        return _envpool(config, seed, threads), config.wrappers
    spec, kwargs, wrappers = _gym.spec(config.id), config.kwargs, config.wrappers
    if spec.vector_entry_point is None:
        raise ValueError(
            f"{config.id} has no vector_entry_point, so env.vector=native cannot make it: "
            "use env.vector=copies, or env.vector=envpool if EnvPool has the task"
        )
    ends_at_lost_life = False
    if str(spec.vector_entry_point).startswith("ale_py."):
        kwargs, wrappers = _as_atari_options(kwargs, wrappers)
        kwargs = {"num_threads": threads} | kwargs
        ends_at_lost_life = kwargs.pop("episodic_life", False)
    try:
        env = gym.make_vec(spec, config.num_envs, "vector_entry_point", **kwargs)
    except TypeError as error:
        raise ValueError(
            f"env.kwargs do not suit the vector form of {config.id}: {error}"
        ) from error
    return (_Lives(env, kwargs.get("use_fire_reset", True)) if ends_at_lost_life else env), wrappers


def _envpool(config: EnvConfig, seed: int, threads: int) -> VectorEnv:
    try:
        envpool = import_module("envpool")
    except ModuleNotFoundError:
        raise _gym.missing_extra("env.vector=envpool", "envpool") from None
    if (task := config.id.removeprefix("ALE/")) not in envpool.list_all_envs():
        raise ValueError(f"EnvPool has no task {task!r}: see envpool.list_all_envs()")
    options = {"num_envs": config.num_envs, "seed": seed, "num_threads": threads} | config.kwargs
    try:
        return envpool.make_gymnasium(task, **options)
    except TypeError as error:
        raise ValueError(f"env.kwargs do not suit EnvPool's {task}: {error}") from error


def _as_atari_options(
    kwargs: dict[str, Any], wrappers: list[Any]
) -> tuple[dict[str, Any], list[Any]]:
    """ale-py's vector environment does the work of the usual wrappers itself."""
    options, others = {key: value for key, value in kwargs.items() if key != "obs_type"}, []
    for node in wrappers:
        match node["_target_"].rpartition(".")[2]:
            case "AtariPreprocessing":
                size = node.get("screen_size", 84)
                width, height = size if isinstance(size, list) else (size, size)
                options |= {"img_width": width, "img_height": height}
                options["frameskip"] = node.get("frame_skip", 4) * options.get("frameskip", 1)
                options["noop_max"] = node.get("noop_max", 30)
                options["grayscale"] = node.get("grayscale_obs", True)
                options["episodic_life"] = node.get("terminal_on_life_loss", False)
            case "AtariLives":
                options["episodic_life"] = node.get("end_episode", True)
                options["use_fire_reset"] = node.get("fire", True)
            case "FrameStackObservation":
                options["stack_num"] = node["stack_size"]
            case _:
                others.append(node)
    return (_BARE_ATARI if len(others) < len(wrappers) else {}) | options, others


def vector_form(wrapper: Any, name: str) -> Any:
    """A wrapper for vector environments: itself, or Gymnasium's of the same name."""
    if not (isinstance(wrapper, type) and issubclass(wrapper, gym.Wrapper)):
        return wrapper
    found = getattr(gym.wrappers.vector, wrapper.__name__, None)
    if found is None or not wrapper.__module__.startswith("gymnasium."):
        raise ValueError(
            f"{name} wraps a single environment: for a vector environment, env.wrappers must be "
            "subclasses of gymnasium.vector.VectorWrapper"
        )
    return found


class _Lives(VectorWrapper):
    """Ends an episode at a lost life, and plays on. ale-py's own option would start a new game.

    The next step, which the collector takes for a reset, presses FIRE.
    """

    def __init__(self, env: Any, fire: bool) -> None:
        super().__init__(env)
        if env.metadata["autoreset_mode"] is not AutoresetMode.NEXT_STEP:
            raise ValueError("an episode for each life needs ale-py's default autoreset_mode")
        actions = [getattr(each, "value", each) for each in env.ale.get_action_set()]
        self._first_action = actions.index(_FIRE) if fire and _FIRE in actions else 0

    def reset(self, **options: Any) -> Any:
        obs, info = self.env.reset(**options)
        self._lives, self._lost = info["lives"].copy(), np.zeros(self.num_envs, bool)
        return obs, info

    def step(self, actions: Any) -> Any:
        actions = np.where(self._lost, self._first_action, actions)
        obs, rewards, terminated, truncated, info = self.env.step(actions)
        lives = info["lives"].copy()
        # Some games show no lives for a few frames before they end.
        self._lost = (lives > 0) & (lives < self._lives) & ~(terminated | truncated)
        self._lives = lives
        return obs, rewards, terminated | self._lost, truncated, info | {GOES_ON: self._lost}


class VectorTask(VectorWrapper):
    """The layer beneath a user's wrappers, which sees the task's own rewards."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._rewards: list[Any] = []

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        self._rewards.append(result[1] + 0)  # A wrapper may change its own in place.
        return result

    def take_rewards(self) -> Any:
        rewards, self._rewards = self._rewards, []
        return sum(rewards[1:], rewards[0])
