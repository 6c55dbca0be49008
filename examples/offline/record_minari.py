"""Record a trained run's policy as a local Minari dataset, for `offline.data`.

    rbtorch train experiment=sac_pendulum hydra.run.dir=teacher
    python examples/offline/record_minari.py teacher pendulum/teacher-v0
    rbtorch train --config-dir examples/offline experiment=sac_offline_pendulum

It needs pip install ".[minari]".
"""

import argparse
import warnings
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import yaml
from minari.data_collector import EpisodeBuffer

from rbtorch.training import load_policy

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("run", type=Path)
parser.add_argument("dataset", help="a name such as pendulum/teacher-v0")
parser.add_argument("--episodes", type=int, default=100)
args = parser.parse_args()

env = gym.make(yaml.safe_load((args.run / "config.yaml").read_text())["env"]["id"])
policy, rng, episodes = load_policy(args.run), np.random.default_rng(0), []
env.action_space.seed(0)
for seed in range(args.episodes):
    observations, steps, ended = [env.reset(seed=seed)[0]], [], False
    # From expert to aimless, so that the data covers both good states and the ways to them.
    random_share = seed / args.episodes
    while not ended:
        is_random = rng.random() < random_share
        action = env.action_space.sample() if is_random else policy.act(observations[-1])
        obs, reward, terminated, truncated, _ = env.step(action)
        observations.append(obs)
        steps.append((action, reward, terminated, truncated))
        ended = terminated or truncated
    names = ("actions", "rewards", "terminations", "truncations")
    columns = dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))
    episodes.append(EpisodeBuffer(observations=np.array(observations), **columns))

with warnings.catch_warnings(action="ignore"):  # Minari would like an author, a link and more.
    dataset = minari.create_dataset_from_buffers(args.dataset, episodes, env=env)
print(
    f"{dataset.total_steps:,} steps, mean return {np.mean([e.rewards.sum() for e in episodes]):.0f}"
)
