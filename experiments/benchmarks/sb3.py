"""Train SB3's SAC on Pendulum-v1 with its own buffer and with ours, taking turns.

pip install ".[sb3]"
python -m experiments.benchmarks.sb3
"""

import argparse
import statistics
import time

import gymnasium as gym
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from rbtorch.integrations.sb3 import ReplayBuffer

TURN_STEPS = 100
BUFFERS = {"SB3's own": None, "rbtorch, monitor on": ReplayBuffer}


class Contender:
    """One SAC, with the processor time that it spends in all and inside its buffer."""

    def __init__(self, buffer_class, seed):
        self.model = SAC(
            "MlpPolicy",
            "Pendulum-v1",
            learning_rate=1e-3,
            policy_kwargs={"net_arch": [64, 64]},
            replay_buffer_class=buffer_class,
            seed=seed,
        )
        self.seconds = {"all": 0.0, "buffer": 0.0}
        self.learn = self.timed(self.model.learn, "all")
        buffer = self.model.replay_buffer
        buffer.add, buffer.sample = (self.timed(f, "buffer") for f in (buffer.add, buffer.sample))

    def timed(self, function, account):
        def call(*args, **kwargs):
            start = time.process_time()
            result = function(*args, **kwargs)
            self.seconds[account] += time.process_time() - start
            return result

        return call

    def score(self):
        env = Monitor(gym.make("Pendulum-v1"))
        env.reset(seed=1000)
        return evaluate_policy(self.model, env, n_eval_episodes=20)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    runs = {name: [] for name in BUFFERS}
    for seed in range(args.seeds):
        pair = {name: Contender(buffer_class, seed) for name, buffer_class in BUFFERS.items()}
        for _ in range(args.steps // TURN_STEPS):
            for contender in pair.values():
                contender.learn(TURN_STEPS, reset_num_timesteps=False)
        for name, contender in pair.items():
            runs[name].append((contender.score(), contender.seconds))

    print("| Buffer | Return by seed | Steps/s | µs a step in the buffer |\n|---|---|---|---|")
    for name, results in runs.items():
        scores = ", ".join(f"{score:.0f}" for score, _ in results)
        whole, inside = (
            statistics.mean(seconds[account] for _, seconds in results) / args.steps
            for account in ("all", "buffer")
        )
        print(f"| {name} | {scores} | {1 / whole:.1f} | {1e6 * inside:.0f} |")


if __name__ == "__main__":
    main()
