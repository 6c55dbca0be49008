import errno
import os
import signal
from pathlib import Path

import pytest

from rbtorch import TorchReplayBuffer
from rbtorch.training import checkpoint
from rbtorch.training.run_folder import RunFolder

SMALL = "batch_size=8 buffer.capacity=64 warmup=20 steps=160 checkpoint_every=50 log_every=20"
CARTPOLE = "env=gym env.id=CartPole-v1"
PENDULUM = "env=gym env.id=Pendulum-v1 +env.kwargs.max_episode_steps=30"
RUNS = {
    "linear compiled": "sampler=reshuffle monitor.enabled=true",
    "linear torch": "compiled=false monitor.enabled=true",
    "linear tile coding": "experiment=linear_cartpole",
    "neural_ac": f"agent=neural_ac {PENDULUM}",
    "dqn": f"agent=dqn {CARTPOLE} sampler=prioritized buffer.n_step=3 monitor.enabled=true",
    "sac": f"agent=sac {PENDULUM} buffer.deduplicate=true",
    "td3": f"agent=td3 {PENDULUM} env.num_envs=2 env.autoreset_mode=disabled",
    "dqn on a finite MDP": "agent=dqn agent.average_reward=true env.num_envs=3",
    "resets pending": "agent=dqn env=gym env.id=toys:Counter-v0 +env.kwargs.length=5 "
    "env.num_envs=2 env.autoreset_mode=next_step",
    "nested": "agent=dqn env=gym env.id=toys:Nested-v0 env.num_envs=2",
    "a user's own": "agent=careless sampler=sweeping env=scaled_cartpole",
}
DQN = f"agent=dqn {CARTPOLE} {SMALL}"


@pytest.mark.parametrize("name", RUNS)
def test_a_run_killed_and_resumed_ends_bit_for_bit_like_one_never_stopped(lab, signal_at, name):
    overrides = f"{RUNS[name]} {SMALL}"
    whole = lab.train("whole", overrides)
    assert whole["compiled"] == (name == "linear compiled")

    def killed():
        signal_at(130, signal.SIGKILL)
        lab.train("killed", overrides)

    assert lab.in_child(killed) == -signal.SIGKILL
    assert lab.summary("killed")["status"] == "running"
    assert lab.metrics("killed")[-1]["step"] >= 120 > lab.summary("killed")["steps"]
    assert lab.weights("killed") != lab.weights("whole")
    with Path("killed/metrics.jsonl").open("a") as file:
        file.write('{"step": 12')

    resumed = lab.resume("killed")
    assert lab.weights("killed") == lab.weights("whole")
    assert "Resuming from step" in Path("killed/train.log").read_text()
    for key in whole.keys() - {
        "steps_per_second",
        "train_seconds",
        "eval_seconds",
        "wandb_id",
        "folder",
    }:
        assert resumed[key] == whole[key], key
    assert [m["step"] for m in lab.metrics("killed")] == [m["step"] for m in lab.metrics("whole")]


@pytest.mark.parametrize(
    ("agent", "first", "last"),
    [("", 25_000, 50_000), (f"agent=dqn {CARTPOLE} batch_size=8 warmup=20", 137, 300)],
)
def test_raising_steps_equals_one_longer_run(lab, agent, first, last):
    lab.train("whole", f"{agent} steps={last}")
    lab.train("halves", f"{agent} steps={first}")
    assert lab.resume("halves", f"steps={last}")["steps"] == last
    assert lab.weights("halves") == lab.weights("whole")
    assert RunFolder("halves").read_config().steps == last


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_ctrl_c_and_sigterm_write_a_checkpoint_at_the_very_step(lab, signal_at, number, status):
    def stopped():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal_at(73, number)
        raise SystemExit(lab.command(f"{DQN} hydra.run.dir=stopped"))

    lab.train("whole", DQN)
    assert lab.in_child(stopped) == status
    assert lab.summary("stopped").items() >= {"status": "interrupted", "steps": 73}.items()
    assert TorchReplayBuffer.load("stopped/checkpoint/buffer-73.safetensors").written == 73
    # The original command with resume= added works as well as resume= alone.
    assert lab.command(f"{DQN} resume=stopped") == 0
    assert lab.weights("stopped") == lab.weights("whole")


def test_a_kill_between_a_checkpoints_two_files_leaves_the_earlier_checkpoint(lab, monkeypatch):
    save_state = checkpoint.save_state

    def killed():
        def die_at_100(path, state, kind):
            if state["step"] == 100:
                os.kill(os.getpid(), signal.SIGKILL)
            save_state(path, state, kind=kind)

        monkeypatch.setattr(checkpoint, "save_state", die_at_100)
        lab.train("killed", DQN)

    lab.train("whole", DQN)
    assert lab.in_child(killed) == -signal.SIGKILL
    assert Path("killed/checkpoint/buffer-100.safetensors").exists()
    lab.resume("killed")
    assert "Resuming from step 50" in Path("killed/train.log").read_text()
    assert lab.weights("killed") == lab.weights("whole")
    assert sorted(os.listdir("killed/checkpoint")) == [
        "buffer-160.safetensors",
        "state.safetensors",
    ]


def test_a_full_disk_is_an_error_that_leaves_the_last_checkpoint_whole(lab, monkeypatch):
    lab.train("whole", DQN)
    lab.train("run", f"{DQN} steps=60")
    before = {path: path.read_bytes() for path in Path("run/checkpoint").iterdir()}
    fsync = os.fsync

    def no_room_for_the_state(descriptor):
        if list(Path("run/checkpoint").glob(".state*")):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(os, "fsync", no_room_for_the_state)
        lab.resume("run", "steps=160")
    assert lab.summary("run")["status"] == "failed"
    assert {path: path.read_bytes() for path in Path("run/checkpoint").iterdir()} == before
    lab.resume("run")
    assert lab.weights("run") == lab.weights("whole")


def test_an_episode_that_cannot_be_replayed_is_closed_as_truncated_with_a_warning(lab, caplog):
    lab.train("run", "agent=dqn env=gym env.id=toys:Unseeded-v0 +env.kwargs.length=99 steps=10")
    lab.resume("run", "steps=12")
    assert "closed as truncated" in caplog.text
    rows = TorchReplayBuffer.load("run/checkpoint/buffer-12.safetensors").get(list(range(12)))
    assert rows["truncated"].nonzero().flatten().tolist() == [9]
    assert rows["reward"][9:].tolist() == [10, 1, 2]


def test_a_run_killed_before_any_checkpoint_starts_again_without_doubling_metrics(lab, signal_at):
    def killed():
        signal_at(45, signal.SIGKILL)
        lab.train("run", DQN)

    assert lab.in_child(killed) == -signal.SIGKILL
    lab.resume("run")
    assert [line["step"] for line in lab.metrics("run")] == list(range(20, 161, 20))


def test_what_would_damage_a_run_is_refused_and_changes_nothing(lab):
    lab.train("run", f"{DQN} steps=60")

    def files():
        return {
            path: path.read_bytes() for path in Path("run").rglob("*.*") if path.suffix != ".log"
        }

    before = files()
    with pytest.raises(ValueError, match="seed is 0 there, not 1"):
        lab.resume("run", "seed=1 steps=100")
    with pytest.raises(ValueError, match=r"agent\.lr is 0\.001 there"):
        lab.train("run", f"{DQN} agent.lr=0.5")
    with RunFolder("run").claimed(), pytest.raises(ValueError, match="another process"):
        lab.resume("run", "steps=100")
    assert lab.command("-m seed=0,1 steps=5 hydra.sweep.dir=run") == 1
    assert lab.resume("run")["steps"] == 60
    assert files() == before

    state = Path("run/checkpoint/state.safetensors")
    state.write_bytes(state.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"state\.safetensors"):
        lab.resume("run", "steps=100")
    assert lab.summary("run")["status"] == "finished"
    Path("run/summary.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="format version 2, newer"):
        lab.resume("run")


def test_another_programs_results_are_not_overwritten(lab):
    Path("theirs").mkdir()
    Path("theirs/metrics.jsonl").write_text('{"loss": 1}\n')
    with pytest.raises(ValueError, match=r"holds metrics\.jsonl but is not a run"):
        lab.train("theirs", DQN)
    assert [path.read_text() for path in Path("theirs").iterdir()] == ['{"loss": 1}\n']


def test_a_saved_config_is_plain_data(lab, monkeypatch):
    from rbtorch.training import load_policy

    monkeypatch.setenv("TOY_VALUE", "expanded")
    lab.train("run", f"agent=careless {CARTPOLE} steps=5")
    config = Path("run/config.yaml")
    text = r"${oc.env:TOY_VALUE} \${x}"
    config.write_text(config.read_text().replace("note: ''", f"note: '{text}'"))
    lab.resume("run", "steps=10")
    assert load_policy("run").note == text

    config.write_text("!!python/object/apply:os.mkdir [made]")
    with pytest.raises(ValueError, match="not a run's config"):
        load_policy("run")
    assert not Path("made").exists()
