"""Small tasks, and two wrappers. Importing this registers the `rbtorch/` ids."""

import gymnasium as gym

from rbtorch.envs.atari_lives import AtariLives
from rbtorch.envs.bit_flipping import BitFlipping
from rbtorch.envs.continuing import ContinuingTask
from rbtorch.envs.finite_mdp import FiniteMDP
from rbtorch.envs.tasks import AccessControl, Garnet, RiverSwim

__all__ = [
    "AccessControl",
    "AtariLives",
    "BitFlipping",
    "ContinuingTask",
    "FiniteMDP",
    "Garnet",
    "RiverSwim",
]

for _name in ("AccessControl", "BitFlipping", "FiniteMDP", "Garnet", "RiverSwim"):
    gym.register(f"rbtorch/{_name}-v0", entry_point=f"rbtorch.envs:{_name}")
