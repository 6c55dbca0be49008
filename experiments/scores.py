"""Train the deep agents' presets over several seeds, and hold each median against its target.

    python -m experiments.scores                                # everything
    python -m experiments.scores dqn_cartpole --seeds 0 1 --set sampler=prioritized

The exit code is 1 if a median misses its target.
"""

import argparse
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from rbtorch.training import load_config, train
from rbtorch.training.config.build import make_env
from rbtorch.training.config.keys import parse_config


class Task(NamedTuple):
    target: float
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4)


# On a finite MDP the score is the greedy policy's exact average reward, in % of the optimum.
TASKS = {
    "dqn_cartpole": Task(475),
    "dqn_acrobot": Task(-90),
    "sac_pendulum": Task(-180),
    "td3_pendulum": Task(-180),
    "neural_ac_cartpole": Task(400),
    "neural_ac_access_control": Task(97),
    "dqn_access_control": Task(97),
    "sac_average_reward_pendulum": Task(-180),
    "sac_inverted_pendulum": Task(500, seeds=(0, 1, 2)),
    "dqn_minatar_breakout": Task(3, seeds=(0,)),
}
# None of these changes what is learnt.
QUIET = ["wandb.mode=disabled", "report=false", "eval.every=0", "checkpoint_every=0"]
QUIET += ["monitor.enabled=false"]


def score(preset: str, seed: int, overrides: list[str]) -> float:
    """The final policy's mean return over 20 episodes, or its share of the optimum."""
    config = load_config([f"experiment={preset}", f"seed={seed}", *QUIET, *overrides])
    with tempfile.TemporaryDirectory() as folder:
        summary = train(config, folder=folder)
    if "optimal_average_reward" in summary:
        return 100 * summary["average_reward"] / summary["optimal_average_reward"]
    return summary["eval_return"]


def random_score(preset: str, episodes: int = 100, config_dir: Path | None = None) -> float | None:
    """The mean return of uniformly random actions, on a task that has episodes."""
    config = parse_config(load_config([f"experiment={preset}"], config_dir=config_dir)).env
    if config.id.startswith("rbtorch/"):
        return None
    total = 0.0
    with closing(make_env(config)) as env:
        env.action_space.seed(0)
        for episode in range(episodes):
            env.reset(seed=episode)
            ended = False
            while not ended:
                _, reward, terminated, truncated, _ = env.step(env.action_space.sample())
                total, ended = total + float(reward), terminated or truncated
    return total / episodes


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("presets", nargs="*", metavar="PRESET", help=", ".join(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", dest="overrides")
    args = parser.parse_args()
    if unknown := set(args.presets) - set(TASKS):
        parser.error(f"unknown presets {sorted(unknown)}: choose from {', '.join(TASKS)}")

    missed = False
    for preset in args.presets or TASKS:
        task, scores, started = TASKS[preset], [], time.process_time()
        for seed in args.seeds or task.seeds:
            scores.append(score(preset, seed, args.overrides))
            print(f"{preset} seed {seed}: {scores[-1]:.1f}", flush=True)
        seconds = (time.process_time() - started) / len(scores)
        median, baseline = statistics.median(scores), random_score(preset)
        missed |= median < task.target
        print(
            f"{preset}: median {median:.1f}, target {task.target:g} "
            f"{'MISSED' if median < task.target else 'met'}; "
            + ("" if baseline is None else f"random actions {baseline:.1f}; ")
            + f"{seconds:.0f} CPU seconds a run",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
