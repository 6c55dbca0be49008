import io
import json
import os
import subprocess
import sys
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from rbtorch.cli import main
from rbtorch.envs import AccessControl
from rbtorch.training import evaluate, load_config, load_policy, train

CARTPOLE = "env=gym env.id=CartPole-v1 batch_size=8 warmup=20 steps=150"
PRESETS = sorted(
    path.stem for path in Path(str(files("rbtorch.conf")), "experiment").glob("*.yaml")
)


def test_the_default_run_leaves_a_whole_folder_and_ends_with_a_table(lab, capsys):
    assert main(["train", "steps=2e4", "wandb.mode=disabled"]) == 0
    [folder] = Path("outputs").resolve().glob("*/*")
    printed = capsys.readouterr()
    assert "compiled path" in printed.err
    assert "step 20,000 of 20,000" in printed.err
    assert "2.747642" in printed.out
    assert printed.out.splitlines()[-1] == f"Report: {folder / 'report.html'}"
    summary = lab.summary(folder)
    assert summary.items() >= {"status": "finished", "steps": 20000, "format_version": 1}.items()
    assert 1.698242 < summary["average_reward"] < summary["optimal_average_reward"]
    assert summary["optimal_average_reward"] == pytest.approx(2.747642, abs=1e-6)
    assert set(summary["replay"]) == {"obs", "action", "reward"}
    assert [line["step"] for line in lab.metrics(folder)] == list(range(200, 20001, 200))
    assert json.loads((folder / "diagnostics.json").read_text())["format_version"] == 1

    (folder / "report.html").unlink()
    assert main(["report", str(folder)]) == 0
    assert "independent samples" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    "agent", ["steps=3000", f"agent=dqn {CARTPOLE}", f"agent=careless {CARTPOLE}"]
)
def test_evaluation_logging_and_diagnostics_do_not_change_the_weights_but_the_seed_does(lab, agent):
    lab.train("plain", f"{agent} log_every=0 checkpoint_every=0")
    busy = "eval.every=70 log_every=90 monitor.enabled=true monitor.frozen_every=110"
    lab.train("busy", f"{agent} {busy}")
    lab.train("other", f"{agent} seed=1")
    assert len(lab.metrics("plain")) == 1 < len(lab.metrics("busy"))
    assert lab.weights("busy") == lab.weights("plain") != lab.weights("other")


def test_the_compiled_and_torch_paths_agree(lab):
    assert lab.train("fast", "steps=400 warmup=50")["compiled"]
    assert not lab.train("slow", "steps=400 warmup=50 compiled=false")["compiled"]
    fast, slow = (load_file(f"{folder}/weights.safetensors") for folder in ("fast", "slow"))
    torch.testing.assert_close(fast, slow, rtol=1e-9, atol=1e-12)
    rewards = [[line["train/reward"] for line in lab.metrics(each)] for each in ("fast", "slow")]
    assert rewards[0] == rewards[1]


def test_a_run_uses_its_own_torch_threads_and_leaves_the_callers_settings_alone(lab):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    lab.train("run", f"agent=careless {CARTPOLE} steps=25 threads={threads + 1}")
    assert lab.metrics("run")[-1]["agent/threads"] == threads + 1
    load_policy("run")
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_num_threads() == threads


def test_evaluate_repeats_the_runs_score_and_the_loaded_policy_acts(lab, capsys):
    summary = lab.train("run", f"agent=dqn {CARTPOLE} eval.episodes=3")
    assert main(["evaluate", "run", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["eval_returns"] == summary["eval_returns"]
    assert len(evaluate("run", episodes=5, seed=1)["eval_returns"]) == 5
    policy = load_policy("run")
    env = gym.make("CartPole-v1")
    obs, _ = env.reset(seed=0)
    [action] = {int(policy.act(obs)) for _ in range(50)}  # It no longer explores.
    assert env.action_space.contains(action)


def test_the_exact_score_of_a_greedy_policy_matches_its_simulation(lab):
    summary = lab.train("run", "agent=dqn agent.average_reward=true warmup=20 steps=200")
    policy, env = load_policy("run"), AccessControl()
    choices = [policy.act(state) for state in range(env.observation_space.n)]
    state, _ = env.reset(seed=0)
    rewards = []
    for _ in range(40_000):
        state, reward, *_ = env.step(choices[state])
        rewards.append(reward)
    assert summary["average_reward"] == pytest.approx(np.mean(rewards), abs=0.06)


def test_a_project_can_move_with_its_runs_and_a_new_process_finds_its_code(lab, tmp_path):
    Path("old/conf").mkdir(parents=True)
    Path("old/conf/my_wrappers.py").write_text(
        "import gymnasium as gym\n"
        "class Doubled(gym.RewardWrapper):\n"
        "    def reward(self, reward):\n"
        "        return 2 * reward\n"
    )
    wrappers = "env.wrappers=[{_target_:my_wrappers.Doubled}] +env.kwargs.max_episode_steps=5"
    overrides = f"{lab.quiet} agent=dqn {CARTPOLE} {wrappers}".split()
    train(load_config(overrides, config_dir="old/conf"), folder="whole")
    train(load_config([*overrides, "steps=42"], config_dir="old/conf"), folder="old/run")
    for file in Path("old/run").rglob("*.*"):
        assert file.name == "train.log" or os.fsencode(tmp_path) not in file.read_bytes(), file

    Path("old").rename("new place")
    script = (
        "import sys; from rbtorch.cli import main\n"
        "assert main(['evaluate', 'new place/run', '--json']) == 0\n"
        "assert main(['train', 'resume=new place/run', 'steps=150']) == 0\n"
        "assert 'wandb' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[0])["eval_return"] == 5
    assert lab.weights("new place/run") == lab.weights("whole")


def test_train_from_python_makes_a_new_folder_for_each_run(lab):
    first, second = (Path(train(lab.config("steps=5"))["folder"]) for _ in range(2))
    assert {first, second} == set(Path("outputs").resolve().glob("*/*"))
    assert first != second


def test_a_terminal_gets_a_bar_and_not_lines(lab, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert lab.command("steps=300 monitor.enabled=false") == 0
    assert "300/300" in terminal.getvalue()
    assert "step 300 of 300" not in terminal.getvalue()


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_runs(lab, preset):
    overrides = f"experiment={preset} steps=24 warmup=16 update_every=4 updates=1 eval.max_steps=20"
    env = lab.config(overrides).env
    overrides += " env.num_envs=2" * (env.num_envs > 1)
    # The two simulators that the development install leaves out.
    is_mujoco = env.id.startswith(("InvertedPendulum", "HalfCheetah", "Hopper"))
    extra = "envpool" if env.vector == "envpool" else "mujoco" if is_mujoco else None
    if extra and not find_spec(extra):
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            lab.train("run", overrides)
    else:
        summary = lab.train("run", overrides)
        assert (summary["status"], summary["updates"]) == ("finished", 2)
        assert np.isfinite(summary.get("eval_return", summary.get("average_reward")))


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_takes_another_sampler(lab, preset):
    wanted = lab.config("sampler=stratified").sampler
    assert lab.config(f"experiment={preset} sampler=stratified").sampler == wanted


def test_returns_are_the_tasks_own_whatever_a_wrapper_does_to_rewards(lab):
    summary = lab.train("run", "agent=dqn env=scaled_cartpole warmup=150 steps=150 log_every=0")
    [line] = lab.metrics("run")
    assert line["train/reward"] == 0.5
    assert line["train/episode_return"] == line["train/episode_length"]
    plain = lab.train("plain", "agent=dqn env=gym env.id=CartPole-v1 warmup=150 steps=150")
    assert summary["eval_return"] == plain["eval_return"]


def test_the_compiled_path_logs_the_average_reward_estimate(lab):
    assert lab.train("run", "steps=300")["compiled"]
    eta = load_file("run/weights.safetensors")["eta"].item()
    assert lab.metrics("run")[-1]["agent/eta"] == pytest.approx(eta)


def test_a_window_that_takes_in_early_learning_gives_no_figure(lab):
    stats = lab.train("run", "steps=36000 monitor.enabled=true")["replay"]["obs"]
    assert (stats["status"], stats["effective_batch_size"]) == ("drifting", None)
