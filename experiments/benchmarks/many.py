"""DQN on many CartPoles: `rbtorch train` beside a bare loop and SB3, and by number of environments.

    python -m experiments.benchmarks.many            # pip install ".[sb3]"

Everyone has layers of 64, and makes one update of 1,024 transitions for each step of all the
environments. They take turns on one thread, and the clock is processor time. Ours is a real run
with the monitor on, timed from one line of metrics to the next, so logs and checkpoints count.
"""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
import torch

from experiments.markdown import markdown
from rbtorch import ReplayMonitor, TorchReplayBuffer
from rbtorch.agents import DQN
from rbtorch.training import train

BATCH, CAPACITY, TURNS = 1024, 200_000, 3
#: Each turn gives the seconds for one step of one environment.
Turns = Iterator[float]


def ours(envs: int, vector: str, steps: int) -> Turns:
    """Each turn is a run of its own, timed from its first line of metrics to its last."""
    total = envs * steps
    settings = (
        f"agent=dqn env=gym env.id=CartPole-v1 env.vector={vector} env.num_envs={envs} "
        f"update_every={envs} batch_size={BATCH} buffer.capacity={CAPACITY} warmup={envs} "
        f"agent.double=false agent.epsilon_steps=1 steps={total} "
        "eval.episodes=0 wandb.mode=disabled report=false"
    )
    lines = []
    while True:
        with tempfile.TemporaryDirectory() as folder:
            train(
                settings, folder=folder, callback=lambda m: lines.append((time.process_time(), m))
            )
        (start, first), (end, last) = lines[0], lines[-1]
        lines.clear()
        yield (end - start) / (last["step"] - first["step"])


def timed(work: Callable[[], int]) -> Turns:
    while True:
        start, steps = time.process_time(), work()
        yield (time.process_time() - start) / steps


def bare_loop(count: int, steps_a_turn: int) -> Turns:
    envs = gym.make_vec("CartPole-v1", count, "vector_entry_point")
    agent = DQN(envs.single_observation_space, envs.single_action_space, double=False)
    buffer = TorchReplayBuffer(CAPACITY, num_envs=count, seed=0)
    monitor, obs, real = ReplayMonitor(buffer), envs.reset(seed=0)[0], np.ones(count, bool)

    def work() -> int:
        nonlocal obs, real
        before = buffer.written
        for _ in range(steps_a_turn):
            action, _ = agent.collect(obs, 10**9, warmup=False)
            next_obs, reward, terminated, truncated, _ = envs.step(action)
            step = {"obs": obs, "action": action, "reward": reward, "next_obs": next_obs}
            buffer.add(**step, terminated=terminated, truncated=truncated, env_mask=real)
            obs, real = next_obs, ~(terminated | truncated)
            monitor.observe("td_error", agent.update(buffer.sample(BATCH))["td_error"])
        monitor.metrics()
        return buffer.written - before

    return timed(work)


def sb3(count: int, steps_a_turn: int) -> Turns:
    import stable_baselines3
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import DummyVecEnv

    model = stable_baselines3.DQN(
        "MlpPolicy",
        DummyVecEnv([lambda: gym.make("CartPole-v1")] * count),
        learning_rate=1e-3,
        buffer_size=CAPACITY,
        learning_starts=count,
        batch_size=BATCH,
        train_freq=1,
        target_update_interval=100 * count,
        exploration_initial_eps=0.05,
        seed=0,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    steps = count * steps_a_turn
    return timed(lambda: model.learn(steps, reset_num_timesteps=False, log_interval=None) and steps)


def main() -> None:
    torch.set_num_threads(1)
    contenders = {
        "Bare loop, 1,024": bare_loop(1024, 500),
        "SB3, 1,024": sb3(1024, 100),
        "Copies, 1,024": ours(1024, "copies", 100),
        **{f"Native, {n:,}": ours(n, "native", 1_500_000 // n) for n in (1024, 8192)},
    }
    turns = [{name: next(each) for name, each in contenders.items()} for _ in range(TURNS)]
    rows = []
    for name in contenders:
        speed = 1 / statistics.median(turn[name] for turn in turns)
        ratios = (
            f"{statistics.median(turn[other] / turn[name] for turn in turns):.2f}"
            for other in ("Bare loop, 1,024", "SB3, 1,024")
        )
        rows.append([name, f"{speed:,.0f}", *ratios])
    print(markdown(["Environments", "Steps/s", "Ratio to the bare loop", "Ratio to SB3"], rows))


if __name__ == "__main__":
    main()
