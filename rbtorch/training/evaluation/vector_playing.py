"""Playing evaluation games in a vector environment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbtorch._trees import as_array
from rbtorch.agents import Agent
from rbtorch.training.collector import Collector
from rbtorch.training.environments.native import Native
from rbtorch.training.normalisation import Normaliser


@dataclass
class VectorGame:
    score: float = 0.0
    was_cut: bool = False
    #: What the environment last said of it, if anything.
    success: bool | None = None
    had_success: bool = False


def play_in_vector(
    envs: Native,
    agent: Agent,
    normaliser: Normaliser,
    episodes: int,
    max_steps: int,
    watch: Callable[[int, int, int], None],
) -> list[VectorGame]:
    """Each environment plays its first game, since taking the first to end would favour short ones.

    If there are fewer environments than episodes, they all start again.
    """
    games: list[VectorGame] = []
    while len(games) < episodes:
        going = {row: VectorGame() for row in range(min(envs.count, episodes - len(games)))}
        games += going.values()
        collector = Collector(envs)
        collector.start(agent)
        for step in range(1, max_steps + 1):
            obs = normaliser.for_agent(collector.obs)
            actions, state, _ = agent.select_actions(obs, collector.state, explore=False)
            collector.step(actions, state, None, lambda **_: None)
            _note_successes(envs.info, going)
            for row, score, _ in envs.scores.take():
                going.pop(row, VectorGame()).score = score
            watch(len(games) - len(going), episodes, step)
            if not going:
                break
        so_far = as_array(envs.scores.returns)
        for row, game in going.items():
            game.score, game.was_cut = float(so_far[row]), True
    return games


def _note_successes(info: dict[str, Any], going: dict[int, VectorGame]) -> None:
    final = info.get("final_info")
    # Where an environment has been reset within the step, its last word is in "final_info".
    for source, counts in ((info, None), (final, info.get("_final_info"))):
        for key in ("success", "is_success"):
            if isinstance(source, dict) and key in source:
                said = source.get(f"_{key}", counts)
                values = as_array(source[key])
                for row, game in going.items():
                    if said is None or said[row]:
                        game.success = bool(np.all(values[row]))
                        game.had_success |= game.success
