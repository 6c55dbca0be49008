"""DQN's speed with and without env.parallel, on a CartPole whose steps are made slow.

python -m experiments.benchmarks.parallel
"""

import argparse
import statistics
import time
from contextlib import closing

import gymnasium as gym
import torch

from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

TURN_STEPS, TURNS = 100, 5
#: Milliseconds that a step spends waiting, as for a simulator elsewhere, and computing.
STEPS = [(0, 0), (5, 0), (0, 5)]


class Slow(gym.Wrapper):
    def __init__(self, env, waiting, computing):
        super().__init__(env)
        self.waiting, self.computing = waiting / 1000, computing / 1000

    def step(self, action):
        if self.waiting:
            time.sleep(self.waiting)
        until = time.process_time() + self.computing
        while time.process_time() < until:
            pass
        return self.env.step(action)


def trainer(envs, parallel, waiting, computing):
    slow = {"_target_": "experiments.benchmarks.parallel.Slow"}
    slow |= {"waiting": waiting, "computing": computing}
    overrides = {"agent": "dqn", "env": "gym", "env.id": "CartPole-v1", "warmup": 50}
    overrides |= {"env.num_envs": envs, "env.parallel": parallel, "env.wrappers": [slow]}
    return Trainer(parse_config(load_config(overrides)))


def speed(trainer):
    start, before = time.perf_counter(), trainer.step
    train_alone(trainer, before + TURN_STEPS)
    return (trainer.step - before) / (time.perf_counter() - start)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--envs", type=int, default=4)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| A step waits, computes (ms) | Steps/s in one process | In processes |\n|---|---|---|")
    for costs in STEPS:
        pair = [trainer(args.envs, parallel, *costs) for parallel in (False, True)]
        with closing(pair[0].collector), closing(pair[1].collector):
            turns = [[speed(each) for each in pair] for _ in range(TURNS)]
        together, apart = map(statistics.median, zip(*turns, strict=True))
        print(f"| {costs[0]}, {costs[1]} | {together:.0f} | {apart:.0f} |", flush=True)


if __name__ == "__main__":
    main()
