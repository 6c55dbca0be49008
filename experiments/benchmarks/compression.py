"""What `compress=True` saves on real Atari frames, and what it costs a step of dqn_atari.

pip install ".[atari]"
python -m experiments.benchmarks.compression size [--games Pong Seaquest] [--steps 50000]
python -m experiments.benchmarks.compression million   # one game's steps, again and again
python -m experiments.benchmarks.compression speed
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch

from experiments.benchmarks.atari import TURN_STEPS
from rbtorch import TorchReplayBuffer
from rbtorch.training import load_config
from rbtorch.training.config.build import make_env
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

STACKS = {"deduplicate": True, "frame_stack": 4}


def preset(game, **overrides):
    overrides |= {"experiment": "dqn_atari", "env.id": f"ALE/{game}-v5"}
    return parse_config(load_config(overrides))


def played(game, steps):
    """A deduplicated buffer full of random play, through the preset's wrappers."""
    env, buffer = make_env(preset(game).env), TorchReplayBuffer(steps, **STACKS)
    obs, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=steps):
        next_obs, reward, terminated, truncated, _ = env.step(action)
        ends = {"terminated": terminated, "truncated": truncated}
        buffer.add(obs=obs, action=action, reward=reward, next_obs=next_obs, **ends)
        obs = env.reset()[0] if terminated or truncated else next_obs
    return buffer


def copy_into(target, source):
    for ids in torch.arange(len(source)).split(100):
        target.extend(**source.get(ids))


def file_size(buffer):
    with tempfile.TemporaryDirectory() as folder:
        buffer.save(Path(folder, "buffer"))
        return Path(folder, "buffer").stat().st_size


def size(arguments):
    print(
        "| Bytes a transition | `deduplicate` | With `compress` | Ratio | Saved, with `compress` |"
    )
    print("|---|---|---|---|---|")
    for game in arguments.games:
        plain = played(game, arguments.steps)
        small = TorchReplayBuffer(len(plain), compress=True, **STACKS)
        copy_into(small, plain)
        before, after, saved = np.array([plain.nbytes, small.nbytes, file_size(small)]) / len(plain)
        print(
            f"| {game} | {before:,.0f} | {after:.0f} | {before / after:.1f}× | {saved:.0f} |",
            flush=True,
        )


def million(arguments):
    plain = played(arguments.games[0], arguments.steps)
    copy_into(TorchReplayBuffer(100, compress=True, **STACKS), played(arguments.games[0], 200))
    before = psutil.Process().memory_info().rss
    small = TorchReplayBuffer(1_000_000, compress=True, **STACKS)
    for written in (1_000_000, 1_500_000):
        while small.written < written:
            copy_into(small, plain)
        grown = psutil.Process().memory_info().rss - before
        print(
            f"{written:,} written: nbytes {small.nbytes / 1e6:.0f} MB, grown {grown / 1e6:.0f} MB"
        )


def speed(arguments):
    # A batch from a small buffer would share frames, and so decompress fewer.
    settings = {"buffer.capacity": 20_000, "warmup": 5000}
    trainers = [
        Trainer(preset(arguments.games[0], **settings, **{"buffer.compress": compress}))
        for compress in (False, True)
    ]

    def seconds(trainer, steps):
        start = time.process_time()
        train_alone(trainer, trainer.step + steps)
        return time.process_time() - start

    for trainer in trainers:
        seconds(trainer, 5000 + TURN_STEPS)
    turns = [[seconds(trainer, TURN_STEPS // 5) for trainer in trainers] for _ in range(50)]
    print(f"A step takes {statistics.median(b / a for a, b in turns):.3f} times as long.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, million, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--games", nargs="+", default=["Pong", "Seaquest", "Qbert", "Asterix"])
    parser.add_argument("--steps", type=int, default=50_000)
    torch.set_num_threads(1)
    parts[(given := parser.parse_args()).part](given)
