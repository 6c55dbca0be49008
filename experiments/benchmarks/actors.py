"""What actors do for a slow simulator, and whether DQN learns CartPole through them.

python -m experiments.benchmarks.actors speed
python -m experiments.benchmarks.actors process [--seeds 0 1 2]
python -m experiments.benchmarks.actors ray   # two nodes on loopback, of which one is killed
"""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager

import torch

from experiments.markdown import markdown
from rbtorch.training import load_config, train
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.ray_cluster import ray_cluster
from rbtorch.training.trainer import Trainer

TURN_SECONDS, TURNS, COUNTS = 5, 3, (0, 1, 2, 4)


@contextmanager
def two_ray_nodes():
    """A head on 127.0.0.1 with this process as its driver. It gives the second node."""
    # A node that misses two checks, half a second apart, is dead.
    checks = {"health_check_period_ms": 500, "health_check_failure_threshold": 2}
    options = {"address": "local", "num_cpus": 1, "_system_config": checks}
    with ray_cluster(options) as ray:
        from ray._private.node import Node
        from ray._private.parameter import RayParams

        parameters = RayParams(
            gcs_address=ray.get_runtime_context().gcs_address,
            node_ip_address="127.0.0.1",
            num_cpus=1,
            resources={"TPU": 0},
            object_store_memory=80 << 20,
            include_log_monitor=False,
            node_manager_port=0,
            dashboard_agent_listen_port=0,
        )
        node = Node(parameters, head=False)
        try:
            while len(ray.nodes()) < 2:
                time.sleep(0.1)
            yield node
        finally:
            kill(node)


def kill(node):
    node.kill_all_processes(check_alive=False, allow_graceful=False, wait=True)


def speed():
    """With actors, a turn is timed after the rollouts that they finished between turns."""
    slow = {"_target_": "experiments.benchmarks.parallel.Slow", "waiting": 5, "computing": 0}
    overrides = {"experiment": "dqn_cartpole", "warmup": 100, "env.wrappers": [slow]}
    with ExitStack() as stack:
        runs = [Trainer(parse_config(load_config(overrides | {"actors.count": n}))) for n in COUNTS]
        speeds = [[] for _ in runs]
        for run in runs:
            stack.enter_context(closing(run.collector))
        for _ in range(TURNS):
            for run, found in zip(runs, speeds, strict=True):
                train_alone(run, run.step + 32 * 5)
                start, before = time.perf_counter(), run.step
                while (elapsed := time.perf_counter() - start) < TURN_SECONDS:
                    train_alone(run, run.step + 32)
                found.append((run.step - before) / elapsed)
    medians = list(map(statistics.median, speeds))
    rows = [
        [str(count), f"{each:.0f}", f"{each / medians[0]:.2f}"]
        for count, each in zip(COUNTS, medians, strict=True)
    ]
    print(markdown(["Actors", "Steps/s", "Speed-up"], rows))


def learn(engine, seed):
    overrides = {"experiment": "dqn_cartpole", "actors.count": 2, "actors.engine": engine}
    overrides |= {"seed": seed, "wandb.mode": "disabled", "report": False, "eval.every": 0}
    lines = []
    with ExitStack() as stack:
        node = stack.enter_context(two_ray_nodes()) if engine == "ray" else None

        def watch(line):
            lines.append(line)
            if node and len(lines) == 20:
                kill(node)

        folder = stack.enter_context(tempfile.TemporaryDirectory())
        summary = train(overrides, folder=folder, callback=watch)
    lag = statistics.mean(line["train/policy_lag"] for line in lines)
    print(f"{engine}, seed {seed}: return {summary['eval_return']:.0f}, lag {lag:.0f} updates")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "process", "ray"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.what == "speed":
        speed()
    for seed in options.seeds if options.what != "speed" else ():
        learn(options.what, seed)


if __name__ == "__main__":
    main()
