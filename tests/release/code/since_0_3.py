"""Code as users wrote it from the manual of 0.3.0. Never change it to suit a later release."""

import gymnasium as gym
import numpy as np
import torch

from rbtorch.agents import Agent


class Remembering(Agent):
    sequence_length, burn_in = 4, 1

    def __init__(self, observation_space, action_space, *, seed, device, **unused):
        super().__init__(observation_space, action_space, seed=seed, device=device)
        self.net = torch.nn.Linear(4, 2)
        self.optimiser = torch.optim.AdamW(self.parameters(), 0.01)
        self.schedule = torch.optim.lr_scheduler.ExponentialLR(self.optimiser, 0.9)

    def initial_state(self, count):
        return torch.zeros(count, 2)

    def select_actions(self, obs, state, explore=True):
        values = state / 2 + self.net(obs)
        noise = explore * torch.from_numpy(self.rng.normal(size=values.shape))
        return (values + noise).argmax(1), values, {"state": state}

    def update(self, batch):
        values = (batch["state"] / 2 + self.net(batch["obs"])).gather(2, batch["action"][..., None])
        td_error = ((batch["reward"] - values[..., 0]) * batch.mask)[:, self.burn_in :]
        self.optimiser.zero_grad()
        td_error.square().mean().backward()
        self.optimiser.step()
        self.schedule.step()
        return {"td_error": td_error.detach()}


class Counter(gym.Env):
    """It counts its steps in a one-hot vector, forbids one action at each, and offers its state."""

    action_space = gym.spaces.Discrete(3)

    def __init__(self, size):
        self.observation_space = gym.spaces.Box(0, 1, (size,))

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return self.observe()

    def step(self, action):
        self.time += 1
        obs, info = self.observe()
        return obs, float(action), False, self.time == 7, info

    def observe(self):
        obs = np.arange(self.observation_space.shape[0]) == self.time
        return obs.astype(np.float32), {"action_mask": np.arange(3) != self.time % 3}

    def get_state(self):
        return {"time": self.time}

    def set_state(self, state):
        self.time = state["time"]


gym.register("Masked-v0", Counter, kwargs={"size": 8})
gym.register("Wide-v0", Counter, kwargs={"size": 256})
