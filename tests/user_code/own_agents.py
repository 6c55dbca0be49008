"""Agents that a researcher might write, with a memory of one kind or another."""

from typing import NamedTuple

import numpy as np
import torch

from rbtorch.agents import SAC, Agent


class Clock(NamedTuple):
    steps: torch.Tensor


class Counting(Agent):
    """Its state counts the steps of an episode. It stores that count, and acts on it."""

    def __init__(self, *spaces, seed, device, sequence_length=None, **unused):
        super().__init__(*spaces, seed=seed, device=device)
        self.sequence_length = sequence_length
        self.total = torch.nn.Parameter(torch.zeros(()), requires_grad=False)

    def initial_state(self, count):
        return {"clock": Clock(torch.zeros(count)), "unused": [np.zeros((count, 2))]}

    def select_actions(self, obs, state, explore=True):
        assert isinstance(obs, torch.Tensor)
        steps = state["clock"].steps
        actions = (steps >= 3).int() + self.action_space.start
        return actions, state | {"clock": Clock(steps + 1)}, {"clock": steps}

    def update(self, batch):
        self.total += batch["clock"].sum()
        return {"td_error": batch["clock"], "axes": float(batch["reward"].ndim)}


class Drifting(SAC):
    """It keeps correlated noise on itself, as an array, a buffer and an object."""

    def __init__(self, *spaces, **options):
        super().__init__(*spaces, **options)
        self.noise, self.calls = np.zeros(1), {"count": 0}
        self.register_buffer("hidden", torch.zeros(()))

    def act(self, obs):
        self.noise += 0.01
        self.calls["count"] += 1
        self.hidden = self.hidden.add_(0.01) * 0.9
        shift = self.noise + self.hidden.item() + 1e-3 * self.calls["count"]
        return (super().act(obs) + shift).clip(-2, 2)


class Doubling(SAC):
    """One of its ways to act calls another."""

    def greedy(self, obs):
        return super().greedy(obs) / 2

    def act(self, obs):
        return self.greedy(torch.as_tensor(obs)[None])[0].detach().numpy()
