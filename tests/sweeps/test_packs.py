"""Jobs that share a process and each torch call."""

import gc
import os
import signal
import weakref
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

from rbtorch.agents.packed.pack import AgentPack
from rbtorch.sweeps import dispatch
from rbtorch.training import evaluate
from rbtorch.training.config.keys import parse_config
from rbtorch.training.entry_point import train_together
from rbtorch.training.lifecycle import Run
from rbtorch.training.loop import Group
from rbtorch.training.request import Request
from rbtorch.training.run_folder import RunFolder
from rbtorch.training.trainer import Trainer

SMALL = "agent.network.hidden=[16,16] batch_size=8 warmup=40 steps=160 monitor.enabled=false"
DQN = f"agent=dqn env=late_cartpole {SMALL}"
PENDULUM = f"env=gym env.id=Pendulum-v1 {SMALL} update_every=4"
DOES = "env.wrappers.0.does"


@pytest.fixture
def updates(monkeypatch):
    """How many members took part in each shared update."""
    counts, update = [], AgentPack.update

    def counting(pack, batches):
        counts.append(len(batches))
        return update(pack, batches)

    monkeypatch.setattr(AgentPack, "update", counting)
    return counts


def sweep(lab, folder, overrides, code=0):
    assert lab.command(f"-m {overrides} hydra.sweep.dir={folder}") == code
    return sorted(Path(folder).glob("[0-9]*"))


def learnt(lab, folder):
    return [{k: v for k, v in row.items() if "second" not in k} for row in lab.metrics(folder)]


@pytest.mark.parametrize(
    ("job", "varied", "last"),
    [
        (
            DQN,
            "buffer.n_step=1,3 sampler=uniform,prioritized",
            "buffer.n_step=3 sampler=prioritized",
        ),
        (f"agent=sac {PENDULUM}", "buffer.capacity=500,20", "buffer.capacity=20"),
        (f"agent=td3 {PENDULUM} env.num_envs=2", "agent.lr=1e-4,1e-3", "agent.lr=1e-3"),
    ],
    ids=["dqn", "sac", "td3"],
)
def test_a_member_learns_as_it_would_alone_and_the_same_in_any_pack(
    lab, updates, job, varied, last
):
    members = sweep(lab, "sweep", f"{job} {varied} pack=4")
    assert set(updates) == {len(members)}
    assert len({str(lab.weights(member)) for member in members}) == len(members)

    lab.train("pack_of_one", f"{job} {last} pack=4")
    assert lab.weights("pack_of_one") == lab.weights(members[-1])
    assert learnt(lab, "pack_of_one") == learnt(lab, members[-1])
    updates.clear()
    lab.train("alone", f"{job} {last}")
    assert not updates
    packed = load_file(members[-1] / "weights.safetensors")
    for name, alone in load_file("alone/weights.safetensors").items():
        np.testing.assert_allclose(packed[name], alone, atol=1e-5)
    assert evaluate(members[-1])["eval_return"] == lab.summary(members[-1])["eval_return"]


def test_each_member_has_its_own_monitor_window_log_and_wandb_run(lab, capsys):
    job = f"{DQN} monitor.enabled=true monitor.frozen_every=0 sampler=adaptive steps=300 pack=2"
    quiet, odd = sweep(
        lab, "sweep", f"{job} {DOES}=nothing,warn seed=${{hydra:job.num}} wandb.mode=offline"
    )
    assert f"[{DOES}=warn] warning: my environment is odd" in capsys.readouterr().err
    logs = [(member / "train.log").read_text() for member in (quiet, odd)]
    assert ["is odd" in log for log in logs] == [False, True]
    assert [log.count("Training DQN") for log in logs] == [1, 1]
    for member in (quiet, odd):
        [history] = map(lab.wandb_history, member.glob("wandb/offline-*/*.wandb"))
        losses = [row["agent/td_error"] for row in history if "agent/td_error" in row]
        assert losses == [row["agent/td_error"] for row in lab.metrics(member)]
    lab.train("alone", f"{job} seed=1")
    assert {"replay/window", "replay/obs/worth"} <= set(lab.metrics(odd)[-1])
    assert learnt(lab, "alone") == learnt(lab, odd)


def test_a_member_that_raises_or_diverges_fails_alone(lab, capsys):
    members = sweep(lab, "sweep", f"{DQN} {DOES}=fail,nothing agent.lr=1e30,1e-3 pack=4", code=1)
    errors = [lab.summary(member)["error"] for member in members]
    assert "turned NaN" in errors[2]
    assert "my environment broke" in errors[1]
    assert "Traceback" in (members[1] / "train.log").read_text()
    assert "3 of 4 jobs did not finish" in capsys.readouterr().err
    lab.train("alone", f"{DQN} pack=4")
    assert lab.weights(members[3]) == lab.weights("alone")


def test_a_failed_pack_leaves_no_buffer_in_memory_for_the_next(lab, monkeypatch):
    buffers, alive, build = [], [], Trainer.__init__

    def build_and_count(trainer, *arguments):
        if len(buffers) == 2:
            gc.collect()
            alive.extend(buffer() is not None for buffer in buffers)
        build(trainer, *arguments)
        buffers.append(weakref.ref(trainer.buffer))

    monkeypatch.setattr(Trainer, "__init__", build_and_count)
    sweep(lab, "sweep", f"{DQN} {DOES}=fail warmup=128 seed=0,1,2,3 pack=2", code=1)
    assert alive == [False, False]


@pytest.mark.parametrize("killed_at", [50, 150], ids=["between checkpoints", "one has finished"])
def test_a_killed_sweep_ends_with_the_weights_of_an_unbroken_one(lab, monkeypatch, killed_at):
    jobs = (
        f"{DQN} steps=100,160,200 seed=${{hydra:job.num}} update_every=3 checkpoint_every=50 pack=3"
    )
    whole = sweep(lab, "whole", jobs)

    def killed_before_the_last_members_checkpoint():
        checkpoint = Run._checkpoint

        def checkpoint_or_die(run):
            if (run.config.seed, run.trainer.step) == (2, killed_at):
                os.kill(os.getpid(), signal.SIGKILL)
            checkpoint(run)

        monkeypatch.setattr(Run, "_checkpoint", checkpoint_or_die)
        sweep(lab, "broken", jobs)

    assert lab.in_child(killed_before_the_last_members_checkpoint) == -signal.SIGKILL
    steps = [lab.summary(f"broken/{job}")["steps"] for job in range(3)]
    assert steps == [min(killed_at, 100), killed_at, killed_at - 50]
    broken = sweep(lab, "broken", jobs)
    assert [lab.weights(each) for each in broken] == [lab.weights(each) for each in whole]


def test_ctrl_c_checkpoints_every_member_and_each_resumes_alone(lab, monkeypatch):
    jobs = f"{DQN} seed=0,1 checkpoint_every=0 pack=2"
    whole = sweep(lab, "whole", jobs)
    advance = Group.advance

    def advance_then_signal(group, untils, should_stop):
        advance(group, [71, 74], should_stop)
        os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Group, "advance", advance_then_signal)
        stopped = sweep(lab, "stopped", jobs, code=130)
    summaries = [lab.summary(member) for member in stopped]
    assert [(each["status"], each["steps"]) for each in summaries] == [
        ("interrupted", 71),
        ("interrupted", 74),
    ]
    lab.resume(stopped[1])
    assert "Resuming from step 74" in (stopped[1] / "train.log").read_text()
    assert lab.weights(stopped[1]) == lab.weights(whole[1])


def test_environments_known_to_draw_from_global_streams_stay_packed(lab, updates):
    job = (
        f"agent=dqn env=gym env.id=CartPole-v1 {SMALL} env.wrappers=[{{_target_:pack_toys.Noisy}}]"
    )
    members = sweep(lab, "sweep", f"{job} seed=0,1 pack=2")
    assert set(updates) == {2}
    lab.train("alone", f"{job} seed=1 pack=2")
    assert lab.weights(members[1]) == lab.weights("alone")


@pytest.mark.parametrize("stream", ["numpy", "torch"])
def test_a_late_draw_from_a_global_stream_reaches_no_other_member(lab, updates, stream):
    members = sweep(lab, "sweep", f"{DQN} {DOES}={stream},nothing seed=0,1 pack=4")
    assert updates.count(1) == 2 * 30  # Only the two that drew took their last 60 steps alone.
    lab.train("alone", f"{DQN} {DOES}={stream} seed=1 pack=4")
    assert lab.weights(members[1]) == lab.weights("alone") != lab.weights(members[3])


def test_jobs_that_do_not_fit_run_apart_and_one_line_says_why(lab, updates, capsys):
    sweep(lab, "sizes", f"{DQN} steps=42 batch_size=4,8 seed=0,1 pack=3")
    assert updates == [2, 2]
    assert capsys.readouterr().err.count("separate packs: they differ in batch_size.") == 1

    updates.clear()
    job = "agent=my_dqn env=late_cartpole steps=50 batch_size=8 monitor.enabled=false"
    members = sweep(lab, "own", f"{job} seed=0,1 pack=2")
    assert not updates
    [line] = [
        line for line in capsys.readouterr().err.splitlines() if "MyDQN does not declare" in line
    ]
    assert line.startswith("2 of 2 jobs cannot be packed")
    lab.train("alone", f"{job} seed=1")
    assert lab.weights(members[1]) == lab.weights("alone")


def test_a_job_that_proves_not_to_fit_follows_in_a_pack_of_its_own(lab, updates):
    config = parse_config(lab.config(f"{DQN} steps=42 pack=3"))
    changes = {"a": {}, "b": {"agent": config.agent | {"gamma": 0.5}}, "c": {"seed": 1}}
    train_together(
        [
            Request(config.model_copy(update=v), RunFolder(k), pytest.fail)
            for k, v in changes.items()
        ]
    )
    assert updates == [2, 1]
    assert [lab.summary(name)["status"] for name in changes] == ["finished"] * 3


def test_a_pack_whose_process_dies_is_halved_until_the_cause_is_alone(lab, monkeypatch):
    class NodeDiedError(Exception):
        pass

    launch = dispatch._launch

    def launch_in_a_worker(*arguments):
        if lab.in_child(lambda: launch(*arguments)):
            raise NodeDiedError

    monkeypatch.setattr(dispatch, "_launch", launch_in_a_worker)
    members = sweep(lab, "sweep", f"{DQN} {DOES}=nothing,die,warn pack=3", code=1)
    assert "its process died" in lab.summary(members[1])["error"]
    lab.train("alone", f"{DQN} pack=3")
    assert lab.weights(members[0]) == lab.weights(members[2]) == lab.weights("alone")


def test_a_searchs_batch_of_trials_is_a_pack(lab, updates):
    search = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=3"
    trials = sweep(lab, "search", f"{DQN} steps=50 {search} agent.lr=interval(1e-4,1e-2) pack=3")
    assert set(updates) == {3}
    assert [lab.summary(trial)["status"] for trial in trials] == ["finished"] * 3
