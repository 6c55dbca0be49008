import multiprocessing
import os
import signal
import time
from pathlib import Path

import psutil
import pytest
import torch
from safetensors import safe_open

from rbtorch._state import load_state, save_state
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import load_buffer
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import Group, train_alone
from rbtorch.training.trainer import Trainer

DQN = "agent=dqn agent.network.hidden=[4] env=gym batch_size=4 warmup=8 update_every=4"
GAME = f"{DQN} env.id=stateful:Game-v0 env.num_envs=2 env.parallel=true steps=60"
LIVES = {"_target_": "stateful.EndsAtLostLife", "goes_on": False}


def faulty(fault):
    return f"{GAME} env.wrappers=[{{_target_:faults.Faulty,fault:{fault}}}] hydra.run.dir=run"


def workers():
    return {int(file.stem): file.read_text() for file in Path().glob("*.worker")}


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def with_env(config, **env):
    return config.model_copy(update={"env": config.env.model_copy(update=env)})


def outcome(trainer, steps):
    train_alone(trainer, steps)
    rows = trainer.buffer.get(torch.arange(trainer.buffer.written))
    leaves = torch.utils._pytree.tree_leaves([dict(rows), dict(trainer.agent.state_dict())])
    return [each.numpy().tobytes() for each in leaves], trainer.collector.envs.take_episodes()


def resumed(trainer, config):
    save_state("state", trainer.get_state(), kind="checkpoint")
    trainer.buffer.save("buffer")
    other = Trainer(config)
    other.set_state(load_state("state", kind="checkpoint"), load_buffer(config, Path("buffer")))
    return other


@pytest.mark.parametrize(
    ("mode", "env"),
    [
        ("next_step", {"wrappers": [LIVES, {"_target_": "gymnasium.wrappers.NormalizeReward"}]}),
        ("next_step", {"id": "CartPole-v1", "num_envs": 3}),
        ("same_step", {"id": "toys:Nested-v0"}),
        ("same_step", {"continuing": True, "kwargs": {"stream": "numpy"}}),
        ("disabled", {"wrappers": [LIVES]}),
    ],
)
def test_processes_give_the_same_rows_weights_and_scores_and_resume_either_way(
    lab, caplog, mode, env
):
    base = make_importable(parse_config(lab.config(f"{GAME} env.autoreset_mode={mode}")))
    apart, together = (with_env(base, **env, parallel=each) for each in (True, False))
    trainers = [Trainer(together), Trainer(apart)]
    # At 24 steps both games have just ended, so next-step mode is waiting to reset.
    assert outcome(trainers[0], 24) == outcome(trainers[1], 24)
    trainers += [resumed(trainers[0], apart), resumed(trainers[1], together)]
    first, *others = [outcome(trainer, 90) for trainer in trainers]
    for trainer in trainers:
        trainer.collector.close()
    assert first[1] and others == [first] * 3
    assert "never stopped" not in caplog.text
    assert not multiprocessing.active_children()


def test_evaluation_gets_the_statistics_that_a_worker_has_learnt(lab):
    normalised = f"{GAME} env.wrappers=[{{_target_:gymnasium.wrappers.NormalizeObservation}}]"
    lab.train("apart", normalised)
    lab.train("together", f"{normalised} env.parallel=false")
    apart, together = (
        safe_open(f"{run}/weights.safetensors", "pt") for run in ("apart", "together")
    )
    assert (
        apart.metadata()["observation_statistics"] == together.metadata()["observation_statistics"]
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("making", "no licence ("),
        ("raises", "OddError: this and that ("),
        ("blind", "returned an observation that holds NaN"),
        ("dies", "died (signal 9, Killed"),
        ("exits", "ended its own process"),
    ],
)
def test_a_worker_that_fails_is_one_error_and_none_is_left(lab, capfd, fault, message):
    assert lab.command(faulty(fault)) == 1
    [line] = [each for each in capfd.readouterr().err.splitlines() if "Training" not in each]
    assert line.startswith("rbtorch: error: ") and message in line and "Game-v0" in line
    assert len(workers()) == 2 and not any(map(is_running, workers()))
    if fault == "raises":
        assert "faults.py, line" in line
        assert 'raise OddError("this", "that")' in Path("run/train.log").read_text()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_every_process_still_gives_a_checkpoint(lab, monkeypatch, number):
    advance = Group.advance

    def signal_then_advance(trainer, until, should_stop):
        advance(trainer, [20], should_stop)
        for pid in [*workers(), os.getpid()]:
            os.kill(pid, number)

    with monkeypatch.context() as patch, pytest.raises((KeyboardInterrupt, SystemExit)):
        patch.setattr(Group, "advance", signal_then_advance)
        lab.train("run", faulty("none"))
    assert list(workers().values()) == ["closed"] * 2 and not any(map(is_running, workers()))
    assert lab.summary("run")["steps"] == 20
    lab.resume("run")
    lab.train("whole", faulty("none"))
    assert lab.weights("run") == lab.weights("whole")


def test_a_busy_worker_ends_when_its_run_is_killed(lab):
    assert lab.in_child(lambda: lab.command(faulty("hangs"))) == -signal.SIGKILL
    assert len(workers()) == 2
    for _ in range(200):
        time.sleep(0.05 * any(map(is_running, workers())))
    assert not any(map(is_running, workers()))
