"""A user's wrapper that goes wrong, in a worker's process only."""

import multiprocessing
import os
import signal
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np


class OddError(Exception):
    """It cannot be rebuilt from its message, as pickle would."""

    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


class Faulty(gym.Wrapper):
    """Leaves a file named by its process, which says whether it was closed."""

    def __init__(self, env, fault):
        super().__init__(env)
        in_worker = multiprocessing.current_process().name.startswith("Worker")
        self.fault = fault if in_worker else None
        if in_worker:
            Path(f"{os.getpid()}.worker").write_text("open")
        if self.fault == "making":
            raise OSError("no licence")

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        if obs[0] == 7:
            if self.fault == "raises":
                raise OddError("this", "that")
            if self.fault == "dies":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.fault == "exits":
                sys.exit()
            if self.fault == "hangs":
                os.kill(os.getppid(), signal.SIGKILL)
                time.sleep(600)
            if self.fault == "blind":
                obs = obs * np.nan
        return obs, reward, terminated, truncated, {**info, "cannot be sent": lambda: None}

    def close(self):
        if self.fault:
            Path(f"{os.getpid()}.worker").write_text("closed")
