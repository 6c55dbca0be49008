"""Training speed beside Stable-Baselines3 and, if it is installed, SBX; and the monitor's cost.

    python -m experiments.benchmarks.agents  # pip install ".[sb3]"; sbx-rl is optional
    python -m experiments.benchmarks.agents --compile sac64  # also with agent.torch_compile=true

Everyone gets the same networks and batch size, one update a step, and one thread on one core. Each
contender has a process of its own, they take turns, and the clock is that process's CPU time.
Start-up and compilation are not timed. Our runs include the monitor with its periodic work.
"""

import argparse
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection
from typing import NamedTuple

WARMUP = 1000
CAPACITY = 100_000
# What a run of 50,000 steps does by default.
LOG_EVERY, FROZEN_EVERY = 500, 6400


class Case(NamedTuple):
    agent: str
    env: str
    width: int
    batch_size: int
    steps_a_turn: int


CASES = {
    "dqn64": Case("dqn", "CartPole-v1", 64, 32, 250),
    "sac64": Case("sac", "Pendulum-v1", 64, 64, 50),
    "sac256": Case("sac", "Pendulum-v1", 256, 256, 25),
}
OURS = {
    "rbtorch": [],
    "rbtorch, no monitor": ["monitor.enabled=false"],
    "rbtorch, compiled": ["agent.torch_compile=true"],
}
PEERS = {"SB3": "stable_baselines3", "SBX": "sbx"}


def start_ours(case: Case, overrides: list[str]) -> Callable[[int], None]:
    from rbtorch.diagnostics.schedule import gradient_batches
    from rbtorch.training import load_config
    from rbtorch.training.config.keys import parse_config
    from rbtorch.training.lifecycle import MIN_STEPS_BETWEEN_REPLAY_METRICS
    from rbtorch.training.loop import train_alone
    from rbtorch.training.trainer import Trainer

    settings = [f"agent={case.agent}", "env=gym", f"env.id={case.env}", "update_every=1"]
    settings += [f"agent.network.hidden=[{case.width},{case.width}]", f"warmup={WARMUP}"]
    settings += [f"batch_size={case.batch_size}", f"buffer.capacity={CAPACITY}"]
    if case.agent == "dqn":  # as the peers' DQN
        settings += ["agent.double=false", "agent.epsilon_steps=1"]
    trainer = Trainer(parse_config(load_config(settings + overrides)))
    agent = trainer.agent

    def train(steps: int) -> None:
        until = trainer.step + steps
        while trainer.step < until:
            stops = ((trainer.step // every + 1) * every for every in (LOG_EVERY, FROZEN_EVERY))
            train_alone(trainer, min(until, *stops))
            if trainer.monitor is not None and trainer.step % FROZEN_EVERY == 0:
                trainer.monitor.measure_frozen(
                    td_error=agent.td_error,
                    gradient=agent.gradient,
                    gradient_batches=gradient_batches(FROZEN_EVERY),
                )
            if trainer.step % LOG_EVERY == 0:
                trainer.take_metrics(replay=trainer.step % MIN_STEPS_BETWEEN_REPLAY_METRICS == 0)

    return train


def start_peer(case: Case, package: str) -> Callable[[int], None]:
    from stable_baselines3.common.logger import Logger

    options = {}
    if case.agent == "dqn":
        options = {"target_update_interval": 100, "exploration_initial_eps": 0.05}
    model = getattr(import_module(package), case.agent.upper())(
        "MlpPolicy",
        case.env,
        learning_rate=1e-3,
        buffer_size=CAPACITY,
        learning_starts=WARMUP,
        batch_size=case.batch_size,
        train_freq=1,
        gradient_steps=1,
        policy_kwargs={"net_arch": [case.width, case.width]},
        seed=0,
        device="cpu",
        **options,
    )
    model.set_logger(Logger(folder=None, output_formats=[]))
    return lambda steps: model.learn(steps, reset_num_timesteps=False, log_interval=None)


def serve(name: str, case: Case, pipe: Connection) -> None:
    """Train for as many steps as the pipe asks, and answer with the seconds it took."""
    if hasattr(os, "sched_setaffinity"):  # JAX has no other way to be kept to one core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    import torch

    torch.set_num_threads(1)
    train = start_ours(case, OURS[name]) if name in OURS else start_peer(case, PEERS[name])
    while steps := pipe.recv():
        started = time.process_time()
        train(steps)
        pipe.send(time.process_time() - started)


def race(case: Case, names: list[str], turns: int) -> dict[str, list[float]]:
    """Each contender's seconds in each turn."""
    context = multiprocessing.get_context("spawn")
    pipes, workers = {}, []
    for name in names:
        pipes[name], far_end = context.Pipe()
        workers.append(context.Process(target=serve, args=(name, case, far_end)))
        workers[-1].start()
        far_end.close()  # so that a worker's crash ends our wait
        pipes[name].send(WARMUP + case.steps_a_turn)
    for pipe in pipes.values():
        pipe.recv()
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(turns):
        for name in names if turn % 2 else reversed(names):
            pipes[name].send(case.steps_a_turn)
            seconds[name].append(pipes[name].recv())
    for pipe, worker in zip(pipes.values(), workers, strict=True):
        pipe.send(0)
        worker.join()
    return seconds


def compare(labels: list[str], with_compiled: bool, turns: int) -> None:
    peers = [name for name, package in PEERS.items() if find_spec(package)]
    ours = ["rbtorch", "rbtorch, compiled"] if with_compiled else ["rbtorch"]
    header = ["Case", "Ours", "Steps/s"]
    header += [column for peer in peers for column in (f"{peer} steps/s", f"Ratio to {peer}")]
    print_row(header)
    print_row(["---"] * len(header))
    for label in labels:
        case = CASES[label]
        seconds = race(case, ours + peers, turns)
        speed = {name: turns * case.steps_a_turn / sum(each) for name, each in seconds.items()}
        title = f"{case.agent.upper()} {case.width}×{case.width}, {case.env}"
        for name in ours:
            row = [f"{title}, batch {case.batch_size}", name, f"{speed[name]:,.0f}"]
            for peer in peers:
                row += [f"{speed[peer]:,.0f}", f"{speed[name] / speed[peer]:.2f}×"]
            print_row(row)


def print_row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def monitor_share(pairs: int = 4) -> None:
    """Both runs share a process, since two processes can differ by more than the monitor costs."""
    shares = []
    for pair in range(pairs):
        names = ["rbtorch", "rbtorch, no monitor"][:: -1 if pair % 2 else 1]
        runs = {name: start_ours(CASES["dqn64"], OURS[name]) for name in names}
        seconds = dict.fromkeys(names, 0.0)
        for train in runs.values():
            train(WARMUP + 50 if pair else FROZEN_EVERY)  # The first also loads the compiled code.
        # Short turns, so that both see the same machine. Sums, because the monitor works in blocks.
        for turn in range(2 * FROZEN_EVERY // 50):
            for name in names if turn % 2 else reversed(names):
                started = time.process_time()
                runs[name](50)
                seconds[name] += time.process_time() - started
        shares.append(100 * (1 - seconds["rbtorch, no monitor"] / seconds["rbtorch"]))
    error = statistics.stdev(shares) / len(shares) ** 0.5
    print(f"\nThe monitor takes {statistics.mean(shares):.1f}% ± {error:.1f} of DQN's step time.")
    print("In each pair of runs:", ", ".join(f"{share:.1f}%" for share in shares))


def monitor_share_of_large_sac() -> None:
    """Under 1% is less than two processes differ by, so this times the monitor's own calls."""
    from rbtorch import ReplayMonitor
    from rbtorch.diagnostics.recording import Recording

    train = start_ours(CASES["sac256"], [])
    train(FROZEN_EVERY)  # loads the compiled code
    seconds, depth = 0.0, 0

    def timed(method: Callable) -> Callable:
        def call(*args, **kwargs):
            nonlocal seconds, depth
            started, depth = time.process_time(), depth + 1
            result = method(*args, **kwargs)
            depth -= 1
            seconds += 0 if depth else time.process_time() - started
            return result

        return call

    for owner, names in (
        (ReplayMonitor, ("metrics", "measure_frozen", "measure_fresh", "observe_uncopied")),
        (Recording, ("on_row", "on_batch")),
    ):
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))
    started = time.process_time()
    train(FROZEN_EVERY)
    print(f"It takes {seconds / (time.process_time() - started):.2%} of SAC 256×256's step time.")


def main() -> None:
    choices = [*CASES, "monitor"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(choices))
    parser.add_argument("--compile", action="store_true", help="adds up to a minute a case")
    parser.add_argument("--turns", type=int, default=20)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(choices):
        parser.error(f"unknown cases {sorted(unknown)}: choose from {', '.join(choices)}")
    os.environ["OMP_NUM_THREADS"] = "1"
    chosen = args.cases or choices
    if labels := [label for label in chosen if label in CASES]:
        compare(labels, args.compile, args.turns)
    if "monitor" in chosen:
        monitor_share()
        monitor_share_of_large_sac()


if __name__ == "__main__":
    main()
