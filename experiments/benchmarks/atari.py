"""The preset dqn_atari beside SB3's DQN, with the same network, wrappers and updates.

pip install ".[sb3,atari]"
python -m experiments.benchmarks.atari            # steps a second, taking turns
python -m experiments.benchmarks.atari --memory   # a million rows: needs 8 GB, and 15 GB of disk

The memory check fills the preset's buffer from a stand-in for the emulator, with the monitor and
W&B on, then trains, checkpoints and resumes in a second process.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

TURN_STEPS = 100
#: About the shortest that a game of Pong can be. Each episode starts with new frames.
GAME_STEPS = 750


class Noise(gym.Wrapper):
    """Goes around the preset's wrappers and stands in for them, with a new frame at every step."""

    def reset(self, *, seed=None, options=None):
        shape = (GAME_STEPS + 4, 84, 84)
        self._frames = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)
        self._steps = 0
        return self._frames[:4], {}

    def step(self, action):
        self._steps += 1
        stack = self._frames[self._steps : self._steps + 4]
        return stack, 0.0, self._steps == GAME_STEPS, False, {}


def contenders(game, epsilon):
    """For each, a function that trains for one more turn."""
    import torch
    from stable_baselines3 import DQN
    from stable_baselines3.common.logger import Logger

    from rbtorch.training import load_config
    from rbtorch.training.config.build import make_env
    from rbtorch.training.config.keys import parse_config
    from rbtorch.training.loop import train_alone
    from rbtorch.training.trainer import Trainer

    torch.set_num_threads(1)
    overrides = {"experiment": "dqn_atari", "env.id": game, "buffer.capacity": 20_000, "warmup": 50}
    overrides |= {"agent.epsilon_start": epsilon, "agent.epsilon_end": epsilon}
    config = parse_config(load_config(overrides))
    ours = Trainer(config)
    theirs = DQN(
        "CnnPolicy",
        make_env(config.env),
        learning_rate=config.agent["lr"],
        buffer_size=config.buffer.capacity,
        learning_starts=config.warmup,
        batch_size=config.batch_size,
        train_freq=config.update_every,
        target_update_interval=config.agent["target_every"] * config.update_every,
        exploration_initial_eps=epsilon,
        exploration_final_eps=epsilon,
        seed=0,
        device="cpu",
    )
    theirs.set_logger(Logger(None, []))
    return {
        "rbtorch": lambda: train_alone(ours, ours.step + TURN_STEPS),
        "SB3": lambda: theirs.learn(TURN_STEPS, reset_num_timesteps=False),
    }


def compare_speed(game, turns):
    print("Steps a second of processor time, on one thread; medians of the turns.\n")
    print("| ε | rbtorch | SB3 | Ratio |\n|---|---|---|---|")
    for epsilon in (1.0, 0.01):
        trainers = contenders(game, epsilon)
        speeds = {name: [] for name in trainers}
        for _ in range(1 + turns):
            for name, train in trainers.items():
                start = time.process_time()
                train()
                speeds[name].append(TURN_STEPS / (time.process_time() - start))
        ours, theirs = (each[1:] for each in speeds.values())  # The first turn compiles.
        ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
        medians = " | ".join(f"{statistics.median(each):.1f}" for each in (ours, theirs))
        print(f"| {epsilon} | {medians} | {ratio:.2f} |", flush=True)


def check_memory(rows):
    from rbtorch.training import load_config

    wrappers = [dict(each) for each in load_config("experiment=dqn_atari").env.wrappers]
    wrappers.append({"_target_": "experiments.benchmarks.atari.Noise"})
    print("| Process | Rows stored | Peak resident GB | Processor seconds | Checkpoint GB |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder, "run")
        listed = json.dumps(wrappers).replace('"', "")
        fill = ["experiment=dqn_atari", f"env.wrappers={listed}", f"hydra.run.dir={run}"]
        fill += [f"warmup={rows}", f"steps={rows + 200}", "checkpoint_every=0", "eval.every=0"]
        fill += ["eval.episodes=1", "eval.max_steps=100", "wandb.mode=offline"]
        resume = [f"resume={run}", f"steps={rows + 400}"]
        for name, overrides in (("Fill, train, save", fill), ("Resume, train, save", resume)):
            command = [sys.executable, "-m", "rbtorch.cli", "train", *overrides]
            _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
            if status:
                sys.exit(f"{name} failed")
            stored = json.loads((run / "metrics.jsonl").read_text().splitlines()[-1])["replay/fill"]
            peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            disk = sum(each.stat().st_size for each in (run / "checkpoint").iterdir())
            figures = f"{peak / 1e9:.2f} | {usage.ru_utime + usage.ru_stime:.0f} | {disk / 1e9:.2f}"
            print(f"| {name} | {stored:,.0f} | {figures} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--game", default="ALE/Pong-v5")
    parser.add_argument("--turns", type=int, default=12)
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--rows", type=int, default=1_000_000, help="for --memory")
    args = parser.parse_args()
    if args.memory:
        check_memory(args.rows)
    else:
        compare_speed(args.game, args.turns)


if __name__ == "__main__":
    main()
