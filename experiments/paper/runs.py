"""The linear agent, trained on a finite MDP through a real buffer on the compiled path."""

from typing import Any

import numpy as np
import torch

from experiments.paper.streams import new_seed
from rbtorch import TorchReplayBuffer
from rbtorch.agents import LinearActorCritic
from rbtorch.agents.linear_ac import Parameters
from rbtorch.agents.parts.step_sizes import StepSize
from rbtorch.envs import FiniteMDP
from rbtorch.training.linear_fast_path import run_compiled

# Parameters that move this slowly stay put for all purposes, yet record the sum of their updates.
_CREEP = 1e-10
CREEPING = {
    "eta_step": StepSize(_CREEP, 1e15, 0.6),
    "critic_step": StepSize(_CREEP, 1e15, 0.6),
    "actor_step": StepSize(_CREEP, 1e15, 0.8),
}


class Run:
    """One agent with its own copy of `mdp` and its own buffer. `options` go to the agent."""

    def __init__(
        self,
        rng: np.random.Generator,
        mdp: FiniteMDP,
        *,
        capacity: int = 100,
        batch_size: int = 8,
        **options: Any,
    ) -> None:
        self.env = FiniteMDP(mdp.transitions, mdp.rewards)
        self.env.reset(seed=new_seed(rng))
        spaces = self.env.observation_space, self.env.action_space
        self.agent = LinearActorCritic(*spaces, seed=new_seed(rng), **options)
        dtypes = self.agent.buffer_dtypes
        self.buffer = TorchReplayBuffer(capacity, seed=new_seed(rng), dtypes=dtypes)
        self.batch_size = batch_size

    @property
    def parameters(self) -> Parameters:
        """Copies of η, w and θ, as arrays."""
        agent = self.agent
        return Parameters(*(each.numpy().copy() for each in (agent.eta, agent.w, agent.theta)))

    def set(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            getattr(self.agent, name).copy_(torch.as_tensor(value, dtype=torch.float64))

    def train(self, steps: int) -> None:
        while len(self.buffer) < self.batch_size:
            obs = self.env.state
            action = self.agent.act(obs)
            next_obs, reward, terminated, truncated, _ = self.env.step(action)
            flags = {"terminated": terminated, "truncated": truncated}
            self.buffer.add(obs=obs, action=action, reward=reward, next_obs=next_obs, **flags)
        for done in range(0, steps, 20_000):
            block = min(20_000, steps - done)
            run_compiled(self.agent, self.env, self.buffer, block, self.batch_size)

    def mean_updates(self, steps: int) -> Parameters:
        """The mean direction of lines 8, 9 and 10 over `steps` steps, for a `CREEPING` agent."""
        before = self.parameters
        self.train(steps)
        changes = (after - first for after, first in zip(self.parameters, before, strict=True))
        return Parameters(*(change / (_CREEP * steps) for change in changes))
