"""A request to stop while the run is stuck. Each run is a forked child."""

import os
import signal
import time
from pathlib import Path

import pytest

from rbtorch import TorchReplayBuffer
from rbtorch.training import train, watchdog

DQN = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] batch_size=8 warmup=20"
DQN += " steps=120 checkpoint_every=50 monitor.enabled=false"


@pytest.fixture
def stopped(lab, monkeypatch):
    """The exit status of a command whose environment hangs."""
    monkeypatch.setattr(watchdog, "SECONDS_FOR_AN_ENVIRONMENT", 0.5)
    monkeypatch.setattr("rbtorch.training.environments.processes._SECONDS_TO_CLOSE", 0.2)
    monkeypatch.syspath_prepend(lab.user_code)

    def run(wrapper, overrides="hydra.run.dir=run"):
        def child():
            import hanging

            hanging.RUN["pid"] = os.getpid()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            wrappers = f"env.wrappers=[{{_target_:hanging.Hanging,{wrapper}}}]"
            raise SystemExit(lab.command(f"{DQN} {wrappers} {overrides}"))

        return lab.in_child(child)

    return run


def saved_step(folder):
    [path] = Path(folder).glob("checkpoint/buffer-*")
    return TorchReplayBuffer.load(path).written


@pytest.mark.parametrize(
    ("wrapper", "overrides", "status", "step"),
    [
        ("at:71", "", 143, 70),
        ("at:71,number:2", "", 130, 70),
        ("at:36", "env.num_envs=2 env.parallel=true", 143, 70),
    ],
)
def test_a_hung_step_is_named_and_the_rest_is_saved(lab, stopped, wrapper, overrides, status, step):
    assert stopped(wrapper, f"hydra.run.dir=run {overrides}") == status
    assert "up to 0.5 seconds for the environment's step" in Path("run/train.log").read_text()
    assert lab.summary("run").items() >= {"status": "interrupted", "steps": step}.items()
    assert saved_step("run") == step
    assert lab.resume("run")["status"] == "finished"
    assert "so they start new episodes" in Path("run/train.log").read_text()


def test_the_healthy_member_of_a_pack_resumes_exactly(lab, stopped):
    jobs = "-m pack=2 env.wrappers.0.at=71,0 hydra.sweep.dir=sweep"
    assert stopped("at:0", jobs) == 143
    assert [saved_step(f"sweep/{job}") for job in (0, 1)] == [70, 71]
    lab.resume("sweep/1")
    lab.train("whole", f"{DQN} pack=2")
    assert lab.weights("sweep/1") == lab.weights("whole")


def test_a_second_ctrl_c_reports_the_step_that_was_saved(lab, stopped):
    assert stopped("at:71,how:twice,number:2") == 130
    assert "the run stands at step 50." in Path("run/train.log").read_text()
    assert lab.summary("run")["steps"] == saved_step("run") == 50


def test_native_code_that_cannot_be_interrupted_is_left_behind(stopped, monkeypatch):
    monkeypatch.setattr(watchdog, "SECONDS_TO_REACT", 0.2)
    assert stopped("at:71,how:native") == 143
    assert "cannot be interrupted" in Path("run/train.log").read_text()
    assert saved_step("run") == 50


def test_a_callback_that_hangs_fails_its_run(lab, monkeypatch):
    monkeypatch.setattr(watchdog, "SECONDS_FOR_OTHER_CODE", 0.5)

    def upload(metrics):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(600)

    config = lab.config(f"{DQN} log_every=60")
    assert lab.in_child(lambda: train(config, folder="run", callback=upload)) == 143
    assert "upload (at" in lab.summary("run")["error"]
    assert saved_step("run") == 50
