"""A user's wrapper that sends its run a signal, and then never returns from a step."""

import ctypes
import os
import signal
import time

import gymnasium as gym

RUN = {}


class Hanging(gym.Wrapper):
    def __init__(self, env, at, how="sleep", number=signal.SIGTERM):
        super().__init__(env)
        self.at, self.how, self.number, self.steps = at, how, number, 0

    def step(self, action):
        self.steps += 1
        if RUN and self.steps == self.at:
            os.kill(RUN["pid"], self.number)
            if self.how == "twice":
                time.sleep(0.01)
                os.kill(RUN["pid"], self.number)
            if self.how == "native":  # Locking a mutex twice, which no signal interrupts.
                mutex = ctypes.create_string_buffer(64)
                for _ in range(2):
                    ctypes.CDLL(None).pthread_mutex_lock(mutex)
            time.sleep(600)
        return self.env.step(action)
