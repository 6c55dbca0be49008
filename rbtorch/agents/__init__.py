"""Agents: one file an algorithm."""

from rbtorch.agents.base import Agent
from rbtorch.agents.crossq import CrossQ
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.dqn import DQN
from rbtorch.agents.linear_ac import LinearActorCritic
from rbtorch.agents.neural_ac import NeuralActorCritic
from rbtorch.agents.parts.convolutions import CNN
from rbtorch.agents.parts.encoder import Encoder
from rbtorch.agents.parts.networks import MLP
from rbtorch.agents.parts.step_sizes import StepSize
from rbtorch.agents.parts.target import Target
from rbtorch.agents.qr_dqn import QRDQN
from rbtorch.agents.r2d2 import R2D2
from rbtorch.agents.sac import SAC
from rbtorch.agents.td3 import TD3

__all__ = [
    "CNN",
    "DQN",
    "MLP",
    "QRDQN",
    "R2D2",
    "SAC",
    "TD3",
    "Agent",
    "CrossQ",
    "DeepAgent",
    "Encoder",
    "LinearActorCritic",
    "NeuralActorCritic",
    "StepSize",
    "Target",
]
