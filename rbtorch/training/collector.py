"""Collectors: they step environments and write each real transition to the buffer."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter, itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from rbtorch._trees import map_leaves
from rbtorch.envs import ContinuingTask
from rbtorch.replay import TorchReplayBuffer
from rbtorch.training.config.build import Seeds, make_env
from rbtorch.training.config.keys import EnvConfig
from rbtorch.training.environments.processes import Processes
from rbtorch.training.environments.resumable import ResumableEnv
from rbtorch.training.environments.worker import Maker

_with_env_axis, _without_env_axis = itemgetter(None), itemgetter(0)


def make_collector(
    config: EnvConfig, seeds: Seeds, run_has_drawn: Callable[[], bool]
) -> "Collector":
    own = np.random.SeedSequence(seeds.env).generate_state(config.num_envs).tolist()
    makers: list[Maker] = [partial(_make_layers, config, seed) for seed in own]
    if config.num_envs == 1:
        return Collector(makers, run_has_drawn)
    mode = AutoresetMode[config.autoreset_mode.upper()]
    if not config.parallel:
        return VectorCollector(makers, run_has_drawn, mode)
    # The first is made from the run's global streams, as evaluation's is.
    return ParallelCollector(makers, run_has_drawn, mode, [seeds.torch, *own[1:]], config.id)


def _make_layers(
    config: EnvConfig, seed: int, run_has_drawn: Callable[[], bool]
) -> tuple[ResumableEnv, gym.Env]:
    # `ResumableEnv` is inside, so that it sees the task's own episodes and returns.
    inner = ResumableEnv(make_env(config), seed, config.id, run_has_drawn)
    return inner, ContinuingTask(
        inner, reset_cost=config.reset_cost
    ) if config.continuing else inner


class Collector:
    """One environment, stepped directly: a vector wrapper would cost more than the step."""

    def __init__(self, makers: list[Maker], run_has_drawn: Callable[[], bool]) -> None:
        made = [make(run_has_drawn) for make in makers]
        self.resumables = [inner for inner, _ in made]
        self.envs = [outer for _, outer in made]
        self._count = len(makers)
        #: The sum of all the rewards that were stored.
        self.total_reward = 0.0
        #: After `restore`, the environments' attributes that may not be as they were.
        self.doubts: list[str] = []

    def reset(self) -> None:
        self.envs[0].reset()

    def observe(self) -> Any:
        """What each environment shows, along a first axis."""
        return map_leaves(_with_env_axis, self.resumables[0].obs)

    def step(self, actions: Any, extras: dict[str, Any], buffer: TorchReplayBuffer) -> int:
        """Act once in every environment, and return the number of rows written."""
        env, obs = self.envs[0], self.resumables[0].obs
        action = map_leaves(_without_env_axis, actions)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        buffer.add(
            obs=obs,
            action=action,
            reward=reward,
            next_obs=next_obs,
            terminated=terminated,
            truncated=truncated,
            **(extras and map_leaves(_without_env_axis, extras)),
        )
        self.total_reward += float(reward)
        if terminated or truncated:
            env.reset()
        return 1

    def take_episodes(self) -> list[tuple[float, int]]:
        """The return and length of each game that ended since the last call."""
        episodes = []
        for finished in self._finished():
            episodes += finished
            finished.clear()
        return episodes

    def ask_first(self, question: Callable[[gym.Env], Any]) -> Any:
        """`question(env)` of the first environment, wherever that runs."""
        return self._apply([question, *[None] * (self._count - 1)])[0]

    def get_state(self) -> dict[str, Any]:
        return {"envs": self._apply([ResumableEnv.get_state] * self._count)}

    def restore(self, state: dict[str, Any]) -> bool:
        """Go back to a saved state. If that fails, start new episodes and return False."""
        restored = self._apply(
            [partial(ResumableEnv.restore, state=each) for each in state["envs"]]
        )
        self.doubts = sorted(set().union(*self._apply([attrgetter("doubts")] * self._count)))
        if not all(restored):
            self._apply([ResumableEnv.abandon_game] * self._count)
            self.reset()
        return all(restored)

    def _apply(self, functions: Sequence[Callable[[ResumableEnv], Any] | None]) -> list[Any]:
        """Call each function on its environment."""
        pairs = zip(functions, self.resumables, strict=True)
        return [function and function(resumable) for function, resumable in pairs]

    def _finished(self) -> list[list[tuple[float, int]]]:
        return [resumable.finished for resumable in self.resumables]

    def close(self) -> None:
        for env in self.envs:
            env.close()


class VectorCollector(Collector):
    """Several environments behind Gymnasium's vector interface, in any autoreset mode."""

    def __init__(
        self, makers: list[Maker], run_has_drawn: Callable[[], bool], mode: AutoresetMode
    ) -> None:
        super().__init__(makers, run_has_drawn)
        self._mode = mode
        made: list[Any] = [lambda env=env: env for env in self.envs]
        self._vector: Any = SyncVectorEnv(made, autoreset_mode=mode)
        self._obs: Any = None
        #: In next-step mode, the environments that will spend their next step on a reset.
        self._resetting = np.zeros(self._count, bool)

    def reset(self) -> None:
        self._obs, _ = self._vector.reset()
        self._resetting = np.zeros(self._count, bool)

    def observe(self) -> Any:
        return self._obs

    def step(self, actions: Any, extras: dict[str, Any], buffer: TorchReplayBuffer) -> int:
        obs, rewards, terminated, truncated, infos = self._vector.step(actions)
        ended, real, next_obs = terminated | truncated, ~self._resetting, obs
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            finals = zip(ended, infos["final_obs"], self.resumables, strict=True)
            next_obs = self._stack([last if end else each.obs for end, last, each in finals])
        if real.any():
            buffer.add(
                env_mask=None if real.all() else real,
                obs=self._obs,
                action=actions,
                reward=rewards,
                next_obs=next_obs,
                terminated=terminated,
                truncated=truncated,
                **extras,
            )
        self.total_reward += float(rewards.sum())
        if self._mode is AutoresetMode.NEXT_STEP:
            self._resetting = ended
        elif self._mode is AutoresetMode.DISABLED and ended.any():
            obs, _ = self._vector.reset(options={"reset_mask": ended})
        self._obs = obs
        return int(real.sum())

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "resetting": self._resetting}

    def restore(self, state: dict[str, Any]) -> bool:
        if not super().restore(state):
            return False
        self._obs = self._stack(self._apply([attrgetter("obs")] * self._count))
        self._resetting = state["resetting"]
        # Gymnasium has no public way to say that an environment is waiting for its reset.
        self._vector._autoreset_envs = self._resetting.copy()
        return True

    def _stack(self, observations: list[Any]) -> Any:
        space = self._vector.single_observation_space
        out: Any = create_empty_array(space, len(observations))
        return concatenate(space, observations, out)


class ParallelCollector(VectorCollector):
    """Each environment has a process. `envs` holds one more, which is looked at and never run."""

    def __init__(
        self,
        makers: list[Maker],
        run_has_drawn: Callable[[], bool],
        mode: AutoresetMode,
        stream_seeds: list[int],
        name: str,
    ) -> None:
        # Resetting by a mask, straight after the step, stores the rows of the same-step mode.
        mode = AutoresetMode.DISABLED if mode is AutoresetMode.SAME_STEP else mode
        super().__init__(makers[:1], run_has_drawn, mode)
        self._vector = Processes(makers, stream_seeds, self.envs[0], name)
        self._count = len(makers)

    def close(self) -> None:
        self._vector.close()
        super().close()

    def _apply(self, functions: Sequence[Callable[[ResumableEnv], Any] | None]) -> list[Any]:
        return self._vector.apply(functions)

    def _finished(self) -> list[list[tuple[float, int]]]:
        return self._vector.finished
