"""A user's own environments, wrapper, network, agent and sampler, found through --config-dir."""

import itertools
import os
import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

from rbtorch.agents import DQN, Agent
from rbtorch.samplers import Sampler


class Counter(gym.Env):
    """Counts from 0 to `length` in one array that it reuses. The reward is the new count."""

    def __init__(self, length=3, ending="terminated", bad=None):
        self.observation_space = spaces.Box(0, np.inf, (1,))
        self.action_space = spaces.Discrete(3, start=2)
        self.length, self.ending, self.bad = length, ending, bad
        self.count = np.zeros(1, np.float32)
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[0] = 0
        return self.count, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        self.count += 1
        reward, end = float(self.count[0]), bool(self.count[0] >= self.length)
        if self.steps > 50 and self.bad == "obs":
            self.count[0] = np.nan
        if self.steps > 50 and self.bad == "reward":
            reward = np.nan
        if self.steps > 50 and self.bad == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        terminated = end and self.ending in ("terminated", "both")
        return self.count, reward, terminated, end and self.ending != "terminated", {}


class Unseeded(Counter):
    """It ignores its seed, so no episode can be played again."""

    def step(self, action):
        _, *rest = super().step(action)
        return np.random.default_rng().random(1, np.float32), *rest


class Nested(gym.Env):
    def __init__(self):
        inner = {
            "pixels": spaces.Box(0, 255, (2, 2), np.uint8),
            "cell": spaces.Discrete(3, start=2),
        }
        precise = spaces.Box(-1, 1, (2,), np.float64)
        self.observation_space = spaces.Tuple((precise, spaces.Dict(inner)))
        self.action_space = spaces.Discrete(3, start=2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation_space.sample(), 1.0, bool(self.np_random.random() < 0.2), False, {}


class Aim(gym.Env):
    """Pays for an action at three quarters of [0, high], and scribbles on the array it is given."""

    def __init__(self, high=5.0):
        self.observation_space = spaces.Box(0, 1, (1,))
        self.action_space = spaces.Box(0, high, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        share = action / self.action_space.high
        action[:] = -1
        return share, -abs(float(share[0]) - 0.75), False, False, {}


class Words(Counter):
    def __init__(self):
        super().__init__()
        self.observation_space = spaces.Text(5)


_lengths = itertools.cycle([2, 3])
for _class in (Counter, Unseeded, Nested, Words):
    gym.register(f"{_class.__name__}-v0", _class, disable_env_checker=True)
gym.register("Aim-v0", Aim, max_episode_steps=10, disable_env_checker=True)
gym.register("TwoThenThree-v0", lambda: Counter(next(_lengths)), disable_env_checker=True)


class ScaledReward(gym.RewardWrapper):
    def __init__(self, env, scale):
        super().__init__(env)
        self.scale = scale

    def reward(self, reward):
        return self.scale * reward


def tiny_network(space, outputs):
    return torch.nn.Sequential(
        torch.nn.Linear(space.shape[0], 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs)
    )


class MyDQN(DQN):
    """With PREEMPT_ONCE set to a file name, the first job to get there has Slurm's warning."""

    def update(self, batch):
        if self.updates == 20 and "PREEMPT_ONCE" in os.environ:
            try:
                Path(os.environ["PREEMPT_ONCE"]).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGTERM)
                os.kill(os.getpid(), signal.SIGUSR2)
        return super().update(batch)


class Careless(Agent):
    """The least that an agent can be, and it draws from torch's global generator throughout."""

    def __init__(self, observation_space, action_space, *, seed, device, fail_at=None, note=""):
        super().__init__(observation_space, action_space, seed=seed, device=device)
        self.net = tiny_network(observation_space, int(action_space.n))
        self.optimiser = torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)
        self.fail_at, self.note, self.calls = fail_at, note, 0

    def act(self, obs):
        with torch.no_grad():
            noisy = self.net(torch.as_tensor(obs)) + torch.randn(int(self.action_space.n))
        return int(noisy.argmax()) + self.action_space.start

    def update(self, batch):
        self.calls += 1
        if self.calls == self.fail_at:
            raise RuntimeError("my agent broke")
        loss = (self.net(batch["obs"]) - torch.randn(1)).square().mean()
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return {"loss": loss.detach(), "threads": torch.get_num_threads()}


class Sweeping(Sampler):
    """Walks through the ages, so it has state of its own."""

    def __init__(self):
        self.position = 0

    def draw(self, fill, batch_size, rng):
        self.position += int(rng.integers(1, 5))
        return (self.position + np.arange(batch_size)) % fill.size

    def get_state(self):
        return {"position": self.position}

    def set_state(self, state):
        self.position = state["position"]
