"""Time short DQN runs from the command line, start-up and shut-down included, beside SB3.

pip install ".[sb3,box2d]"
python -m experiments.benchmarks.waiting

rbtorch has its default settings, with W&B offline. SB3 trains the same network with the same
updates, evaluates once for 20 episodes and saves its model. The two take turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

TASKS = ["CartPole-v1", "LunarLander-v3", "CliffWalking-v1"]
SB3_JOB = """
import sys
import gymnasium as gym
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

task, steps = sys.argv[1], int(sys.argv[2])
torch.set_num_threads(1)
model = DQN(
    "MlpPolicy", task, learning_rate=1e-3, buffer_size=100_000, learning_starts=1000,
    batch_size=64, train_freq=2, target_update_interval=200,
    exploration_fraction=10_000 / steps, seed=0,
).learn(steps)
# CliffWalking has no time limit, and SB3 would wait for ever for a policy that stands still.
env = gym.make(task, max_episode_steps=gym.spec(task).max_episode_steps or 1000)
evaluate_policy(model, Monitor(env), n_eval_episodes=20)
model.save("model")
"""


def commands(task, steps):
    ours = ["train", "agent=dqn", "env=gym", f"env.id={task}", f"steps={steps}"]
    return {"rbtorch": ["-m", "rbtorch.cli", *ours], "SB3": ["-c", SB3_JOB, task, str(steps)]}


def timed(arguments, folder):
    """Seconds on the clock, and of processor time."""
    variables = os.environ | {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    clock, before = time.perf_counter(), os.times()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    after = os.times()
    return time.perf_counter() - clock, sum(after[2:4]) - sum(before[2:4])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        timed(commands(args.tasks[0], args.steps)["rbtorch"], folder)  # Fills Numba's cache.
        print("Median seconds, with processor time in brackets.\n")
        print("| Task | rbtorch | SB3 |\n|---|---|---|")
        for task in args.tasks:
            jobs = commands(task, args.steps).values()
            turns = [[timed(job, folder) for job in jobs] for _ in range(args.repeats)]
            cells = [
                "{:.1f} ({:.1f})".format(*map(statistics.median, zip(*times, strict=True)))
                for times in zip(*turns, strict=True)
            ]
            print(f"| {task} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
