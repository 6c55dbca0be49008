"""The examples, copied out of the checkout and run as a user would run them."""

import json
import math
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(*command, cwd):
    done = subprocess.run([sys.executable, *command], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_single_file_loop_learns_and_reports(tmp_path):
    output = run(EXAMPLES / "dqn_single_file.py", "--steps", "10000", cwd=tmp_path)
    # A random policy scores about 22.
    assert int(re.search(r"step 10000: return (\d+)", output)[1]) > 60
    assert re.search(r"^obs: \w+", output, re.MULTILINE)


def test_mellowmax_on_literal_values():
    mellowmax = runpy.run_path(EXAMPLES / "extension" / "mellowmax.py")["mellowmax"]
    q = torch.tensor([[0, math.log(3)], [2, 2]])
    assert mellowmax(q, omega=1).tolist() == pytest.approx([math.log(2), 2])


def test_own_sampler_and_agent_get_sweeps_checkpoints_and_diagnostics(tmp_path):
    shutil.copytree(EXAMPLES / "extension", tmp_path / "mine")
    train = ["-m", "rbtorch.cli", "train"]
    overrides = (
        "agent=mellowmax agent.omega=1,10 sampler=tapered env=gym env.id=CartPole-v1 steps=3000 "
        "warmup=100 update_every=4 batch_size=8 buffer.capacity=30 agent.epsilon_end=1 "
        "eval.every=0 eval.episodes=1 wandb.mode=disabled report=false hydra.sweep.dir=sweep"
    )
    run(*train, "--config-dir", "mine", "-m", *overrides.split(), cwd=tmp_path)
    first, second = tmp_path / "sweep" / "0", tmp_path / "sweep" / "1"
    assert yaml.safe_load((second / "config.yaml").read_text())["agent"]["omega"] == 10
    weights = [(job / "weights.safetensors").read_bytes() for job in (first, second)]
    assert weights[0] != weights[1]

    run(*train, f"resume={first}", "steps=8000", cwd=tmp_path)
    summary = json.loads((first / "summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("finished", 8000)
    # Eight independent draws from random actions, of which two coincide with chance 0.0444.
    stats = summary["replay"]["action"]
    assert stats["effective_batch_size"] == pytest.approx(8 / (1 + 7 * 0.0444), rel=0.15)
    assert stats["predicted_effective_batch_size"] == pytest.approx(8 / (1 + 7 * 0.0444), rel=0.15)


def test_the_simba_example_trains_with_adamw_and_resets(lab):
    from rbtorch.training import load_config, load_policy, train

    assert len((EXAMPLES / "simba" / "simba.py").read_text().splitlines()) < 60
    overrides = (
        f"agent=simba env=gym env.id=Pendulum-v1 {lab.quiet} eval.max_steps=2 "
        "monitor.enabled=false +agent.network.width=4 batch_size=4 warmup=10 steps=20 "
        "agent.reset_every=5"
    )
    train(load_config(overrides, config_dir=EXAMPLES / "simba"), folder="run")
    policy = load_policy("run")
    assert type(policy.critic_optimiser) is torch.optim.AdamW
    norms = [each for each in policy.modules() if isinstance(each, torch.nn.LayerNorm)]
    assert norms and all(each.weight.eq(1).all() for each in norms)  # The last update reset them.
