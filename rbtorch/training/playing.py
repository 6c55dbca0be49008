"""Playing whole games, several side by side where that cannot change them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbtorch._gym import layers
from rbtorch.agents import Agent
from rbtorch.agents.packed.rules import ALGORITHMS, overrides
from rbtorch.training.environments.checked import CheckedEnv

#: Simulators that are cheap to make, and whose game follows from its seed and actions alone.
_FORGETFUL = (
    "gymnasium.envs.classic_control.",
    "gymnasium.envs.box2d.lunar_lander",
    "gymnasium.envs.mujoco.",
)


def can_play_side_by_side(env: CheckedEnv, agent: Agent) -> bool:
    """Not with anything that may remember an earlier game, or act on one observation at a time."""
    is_bare = env.task is None and all(
        type(layer).__module__.startswith(("gymnasium.wrappers.common", *_FORGETFUL))
        for layer in layers(env.env)
    )
    acts_by_row = isinstance(agent, ALGORITHMS) and not any(
        overrides(agent, method) for method in ("act", "choose", "collect")
    )
    return is_bare and acts_by_row and env.render_mode is None


def play(envs: Sequence[CheckedEnv], seeds: Sequence[int], agent: Any, max_steps: int) -> None:
    """Play a game in each environment. One that ends in time is left in its `finished`."""
    for env, seed in zip(envs, seeds, strict=True):
        env.abandon_game()
        env.finished.clear()
        env.reset(seed=seed)
    for _ in range(max_steps):
        if len(envs) == 1:
            actions = [agent.act(envs[0].obs)]
        else:
            actions = agent.collect(np.array([env.obs for env in envs]), agent.steps, False)[0]
        for env, action in zip(envs, actions, strict=True):
            _, _, terminated, truncated, _ = env.step(action)
            if (terminated or truncated) and not env.finished:
                env.reset()
        if not (envs := [env for env in envs if not env.finished]):
            return
