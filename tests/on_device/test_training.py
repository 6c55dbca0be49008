"""A run on a device keeps its data there, and ends with the CPU's weights."""

from functools import partial

import pytest
import torch
from safetensors.torch import load_file

from rbtorch.training import train
from tests.lab import QUIET
from tests.standin_device import transfers
from tests.user_code.vectors import SavedWalks

pytestmark = pytest.mark.filterwarnings("ignore:the replay buffer shows")  # The walks repeat.

ENVS = 4
RUN = (
    f"{QUIET} agent=sac agent.network.hidden=[8] batch_size=8 warmup=16 update_every={ENVS} "
    "env.normalize=true buffer.n_step=3 log_every=0 checkpoint_every=0 monitor.frozen_every=0 "
    "eval.max_steps=2"
)


def run(folder, device, mode, steps):
    with transfers() as counted:
        env = partial(SavedWalks, ENVS, mode, device)
        train(f"{RUN} device={device} steps={ENVS * steps}", env=env, folder=folder)
    return counted


@pytest.mark.parametrize("mode", ["same_step", "next_step"])
def test_a_step_and_update_of_sac_reads_nothing_and_uploads_little(lab, mode):
    short, long = run("short", "gpu", mode, 12), run("long", "gpu", mode, 32)
    assert (long.reads - short.reads) / 20 < 0.1, long.read_at - short.read_at
    assert (long.uploads - short.uploads) / 20 < 1.5, long.uploaded_at - short.uploaded_at
    run("cpu", "cpu", mode, 32)
    train(f"resume=short steps={ENVS * 32}", env=partial(SavedWalks, ENVS, mode, "gpu"))
    cpu, gpu, resumed = (
        load_file(f"{name}/weights.safetensors") for name in ("cpu", "long", "short")
    )
    torch.testing.assert_close(gpu, cpu, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(resumed, gpu, rtol=0, atol=0)


def test_a_pack_on_a_device_learns_from_environments_on_the_host(lab, monkeypatch):
    real = torch.from_dlpack  # It refuses any GPU but the current one, and MPS.
    monkeypatch.setattr(torch, "from_dlpack", lambda t: real(t) if t.is_cpu else pytest.fail())
    task = "agent=dqn pack=2 env=gym env.id=CartPole-v1 agent.network.hidden=[8] batch_size=4"
    for device in ("cpu", "gpu"):
        lab.train(device, f"{task} warmup=16 steps=32 env.normalize=true device={device}")
    cpu, gpu = (load_file(f"{name}/weights.safetensors") for name in ("cpu", "gpu"))
    torch.testing.assert_close(gpu, cpu, rtol=1e-3, atol=1e-4)
