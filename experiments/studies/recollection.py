"""`worth` against its definition: collect a run's data again with the same policies, many times.

    python -m experiments.studies.recollection                  # about 10 minutes a seed
    python -m experiments.studies.recollection --seeds 7 --tasks CartPole

Every 10 steps of a real run, its policy takes 10 steps in each of 32 other environments. The truth
is worked out from those 32 streams. The monitor sees only the run's own stream. Streams are kept
in outputs/recollection, so the command continues where it stopped.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rbtorch import ReplayMonitor, TorchReplayBuffer
from rbtorch.training import load_config
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

FOLDER = Path("outputs/recollection")
RECOLLECTIONS, STEPS_A_POLICY = 32, 10
BATCH_SIZE, FEW_ROWS = 256, 2500


class Task(NamedTuple):
    overrides: str
    early: int
    late: int


TASKS = {
    "CartPole": Task("experiment=dqn_cartpole", 10_000, 40_000),
    "LunarLander": Task(
        "agent=dqn env=gym env.id=LunarLander-v3 buffer.n_step=3 update_every=4", 12_500, 40_000
    ),
    "Pendulum": Task("experiment=sac_pendulum", 10_000, 20_000),
    "HalfCheetah": Task("agent=sac env=gym env.id=HalfCheetah-v5 warmup=5000", 12_000, 30_000),
}


def collect(task: Task, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Observations [streams, steps, components] and episode ends. The run's own stream is first."""
    config = parse_config(
        load_config(f"{task.overrides} seed={seed} monitor.enabled=false".split())
    )
    trainer, rng = Trainer(config), np.random.default_rng([seed, 1])
    envs = [gym.make(config.env.id, disable_env_checker=True) for _ in range(RECOLLECTIONS)]
    now = np.stack([env.reset(seed=int(rng.integers(2**31)))[0] for env in envs])
    obs = np.zeros((1 + RECOLLECTIONS, task.late, now.shape[1]), np.float32)
    ends = np.zeros(obs.shape[:2], bool)
    agent = trainer.agent
    for start in range(0, task.late, STEPS_A_POLICY):
        own_rng, agent.rng = agent.rng, rng
        for step in range(start, start + STEPS_A_POLICY):
            obs[1:, step] = now
            actions, _ = agent.collect(now, step, step < config.warmup)
            for index, env in enumerate(envs):
                now[index], _, terminated, truncated, _ = env.step(actions[index])
                if terminated or truncated:
                    now[index], ends[1 + index, step] = env.reset()[0], True
        agent.rng = own_rng
        train_alone(trainer, start + STEPS_A_POLICY)
    rows, _ = trainer.buffer.stored_rows(np.arange(task.late))
    obs[0], ends[0] = rows["obs"], rows["terminated"] | rows["truncated"]
    return obs, ends


def streams(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    path = FOLDER / f"{name}-{seed}.npz"
    if not path.exists():
        obs, ends = collect(TASKS[name], seed)
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez(partial := path.with_suffix(".partial.npz"), obs=obs, ends=ends)
        partial.rename(path)
    with np.load(path) as saved:
        return saved["obs"], saved["ends"]


def true_worth(buffers: np.ndarray, batch_size: int) -> float:
    """From the contents [re-collections, rows, components] of uniform buffers."""
    rows = buffers.shape[1]
    data_noise = buffers.mean(axis=1, dtype=float).var(axis=0, ddof=1)
    spread = buffers.var(axis=1, dtype=float).mean(axis=0)
    sampling_noise = spread / batch_size * (rows - batch_size) / (rows - 1)
    varies = spread > 0
    return 1 / np.mean((data_noise + sampling_noise)[varies] / (spread + data_noise)[varies])


def monitored(obs: np.ndarray, ends: np.ndarray, capacity: int) -> tuple[float, float, float]:
    buffer = TorchReplayBuffer(capacity, seed=0)
    monitor = ReplayMonitor(buffer)
    buffer.extend(obs=obs, done=ends)
    buffer.sample(BATCH_SIZE)
    stats = monitor.summary()["obs"]
    return stats.worth, *stats.worth_interval


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    args = parser.parse_args()
    print("| Task | Seed | Step | Rows | Truth | Monitor | 95% interval |")
    print("|---|---|---|---|---|---|---|")
    cases = []
    for name in args.tasks:
        for seed in args.seeds:
            obs, ends = streams(name, seed)
            for step in (TASKS[name].early, TASKS[name].late):
                for rows in (FEW_ROWS, step):
                    truth = true_worth(obs[1:, step - rows : step], BATCH_SIZE)
                    worth, low, high = monitored(obs[0, :step], ends[0, :step], rows)
                    cases.append((rows, abs(worth / truth - 1), low <= truth <= high, high / low))
                    figures = f"{truth:.0f} | {worth:.0f} | {low:.0f} to {high:.0f}"
                    print(f"| {name} | {seed} | {step:,} | {rows:,} | {figures} |", flush=True)
    table = np.array(cases)
    print("\n| Rows | Cases | Median error | Intervals that hold the truth | Median high / low |")
    print("|---|---|---|---|---|")
    for label, chosen in (("2,500", table[:, 0] == FEW_ROWS), ("All", table[:, 0] > FEW_ROWS)):
        _, errors, held, widths = table[chosen].T
        figures = f"{np.median(errors):.0%} | {held.sum():.0f} | {np.median(widths):.1f}"
        print(f"| {label} | {len(errors)} | {figures} |")


if __name__ == "__main__":
    main()
