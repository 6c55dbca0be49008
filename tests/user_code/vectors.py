"""A simulator of many environments at once, in each of the ways that one may be written."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space


class Walk(gym.Env):
    """Environment `index` walks from a start that its episode's number gives, without chance."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (2,)), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, index=0):
        self.index, self.episode = index, -1

    def reset(self, *, seed=None, options=None):
        self.episode += 1
        self.x, self.time = np.float32((self.index + self.episode) % 3 / 4), 0
        return np.float32([self.x, 0]), {}

    def step(self, action):
        self.x, self.time = self.x + action[0], self.time + 1
        obs = np.float32([self.x, self.time])
        return obs, -abs(self.x), abs(self.x) > 1.2, self.time == 4 + self.index % 2, {}


class Walks(VectorEnv):
    """The same in tensor arithmetic. It writes every step's results into the same buffers."""

    def __init__(self, count, mode, device=None, *, declares=True, gives_final=True):
        self.num_envs, self.mode, self.device = count, AutoresetMode[mode.upper()], device
        self.metadata = {"autoreset_mode": self.mode} if declares else {}
        self.gives_final = gives_final
        self.single_observation_space = Walk.observation_space
        self.single_action_space = Walk.action_space
        self.observation_space = batch_space(Walk.observation_space, count)
        self.action_space = batch_space(Walk.action_space, count)
        self.index = torch.arange(count, device=device)
        self.obs, self.final = torch.zeros(2, count, 2, device=device)
        self.rewards, self.waiting = torch.zeros(count, device=device), self.index < 0

    def reset(self, *, seed=None, options=None):
        if options:
            self.restart(torch.as_tensor(options["reset_mask"]))
        else:
            self.episode, self.waiting = self.index * 0 - 1, self.index < 0
            self.restart(~self.waiting)
        return self.out(self.obs), {}

    def restart(self, mask):
        self.episode = self.episode + mask
        start = torch.stack([(self.index + self.episode) % 3 / 4, self.index * 0.0], 1)
        self.obs.copy_(start.where(mask[:, None], self.obs))

    def step(self, actions):
        assert isinstance(actions, torch.Tensor if self.device else np.ndarray)
        x, time = self.obs.unbind(1)
        x += torch.as_tensor(actions)[:, 0]
        time += 1
        actions *= 0
        self.rewards.copy_(-x.abs())
        terminated, truncated, info = x.abs() > 1.2, time == 4 + self.index % 2, {}
        if self.mode is AutoresetMode.NEXT_STEP:
            self.restart(self.waiting)
            terminated, truncated = terminated & ~self.waiting, truncated & ~self.waiting
            self.waiting = terminated | truncated
        elif self.mode is AutoresetMode.SAME_STEP:
            info = {"final_obs": self.out(self.final.copy_(self.obs))} if self.gives_final else {}
            self.restart(terminated | truncated)
        return *map(self.out, (self.obs, self.rewards, terminated, truncated)), info

    def out(self, tensor):
        return tensor if self.device else tensor.numpy()


class SavedWalks(Walks):
    def get_state(self):
        return {"obs": self.obs, "episode": self.episode, "waiting": self.waiting}

    def set_state(self, state):
        self.obs.copy_(state["obs"])
        self.episode, self.waiting = state["episode"], state["waiting"]
