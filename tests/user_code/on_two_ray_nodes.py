"""A writer on a second Ray node, and a run that loses that node. Overrides are the argument."""

import sys
from pathlib import Path

import psutil
import pytest

from experiments.benchmarks.actors import kill, two_ray_nodes
from rbtorch import TorchReplayBuffer
from rbtorch.training import train


class Remote:
    def keep(self, writer):
        self.writer = writer

    def write(self, values):
        for value in values:
            self.writer.add(x=value)
        self.writer.flush()


def check_a_writer(node):
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    place = NodeAffinitySchedulingStrategy(node.node_id, soft=False)
    remote = ray.remote(Remote).options(scheduling_strategy=place).remote()
    buffer = TorchReplayBuffer(1000)
    remote.keep.remote(buffer.writer(0, chunk=16))
    ray.get(remote.write.remote(range(500)))
    assert buffer.get(range(len(buffer)))["x"].tolist() == list(range(500))

    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    assert any("ray::Client" in " ".join(each.cmdline()) for each in family if is_alive(each))
    sockets = [one for each in family if is_alive(each) for one in each.net_connections()]
    ends = {
        end.ip.removeprefix("::ffff:") for one in sockets for end in (one.laddr, one.raddr) if end
    }
    assert ends <= {"127.0.0.1", "::1"}, ends

    buffer.close_writers()
    with pytest.raises(ConnectionError, match="owner has ended"):
        ray.get(remote.write.remote([0]))


def is_alive(process):
    return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def check_a_run(node):
    def kill_and_wait_for_a_replacement(line):
        if line["step"] == 1000:
            kill(node)
        return "Another takes its place" not in Path("run/train.log").read_text()

    overrides = f"{sys.argv[1]} actors.engine=ray steps=90000 log_every=500 update_every=4"
    train(overrides.split(), folder="run", callback=kill_and_wait_for_a_replacement)


with two_ray_nodes() as second:
    check_a_writer(second)
    check_a_run(second)
