"""Runs whose transitions come from actors, in processes and on two Ray nodes."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
import psutil
import pytest
import torch

from rbtorch import TorchReplayBuffer
from rbtorch.agents import Agent
from rbtorch.training import train
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
CARTPOLE = "agent=dqn env=gym env.id=CartPole-v1 warmup=50 update_every=10 actors.count=2"
PATIENCE = 200


class Counter(Agent):
    """Its one weight counts its updates, and it stores that count with each transition."""

    def __init__(self, *spaces, **options):
        super().__init__(*spaces, **options)
        self.register_buffer("version", torch.zeros(1))

    def select_actions(self, obs, state=None, explore=True):
        extras = {"version": self.version.expand(len(obs)), "seen": obs}
        return self.rng.integers(2, size=len(obs)), state, extras

    def update(self, batch):
        self.version += 1
        return {}


def trainer(lab, overrides):
    config = parse_config(lab.config(f"{CARTPOLE} {overrides}"))
    return Trainer(config.model_copy(update={"agent": {"_target_": f"{__name__}.Counter"}}))


def by_environment(buffer):
    rows, envs = buffer.stored_rows(np.arange(buffer.written))
    return [{k: v[envs == env] for k, v in rows.items()} for env in range(buffer.num_envs)]


def assert_episodes_are_whole(buffer):
    """An observation jumps where an episode is marked as ended, and only there."""
    for rows in by_environment(buffer):
        jumps = (rows["obs"][1:] != rows["next_obs"][:-1]).any(1)
        assert jumps.tolist() == (rows["terminated"] | rows["truncated"])[:-1].tolist()


def saved_buffer(folder):
    [path] = Path(folder).rglob("buffer*.safetensors")
    return TorchReplayBuffer.load(path)


def test_actors_act_with_recent_weights_and_statistics_and_their_lag_is_logged(lab):
    run = trainer(lab, "env.num_envs=2 env.normalize=true actors.sync_every=5 update_every=1")
    lags = []
    with closing(run.collector):
        add_rows = run.buffer.add_rows
        run.buffer.add_rows = lambda rows, envs: (
            lags.extend(run.updates - rows["version"]),
            add_rows(rows, envs),
        )
        while run.step < 600 or not all(len(e["obs"]) > 20 for e in by_environment(run.buffer)):
            train_alone(run, run.step + 33)
    assert (run.buffer.written, run.updates) == (run.step, run.step - 50)
    assert run.take_metrics(replay=False)["train/policy_lag"] == pytest.approx(np.mean(lags))
    assert 0 < np.median(lags) <= 20
    assert_episodes_are_whole(run.buffer)
    envs = by_environment(run.buffer)
    assert len({rows["obs"][0].tobytes() for rows in envs}) == 4

    stored, statistics = run.buffer.get(range(run.step)), run.normaliser.statistics()
    [moments] = statistics["observations"].values()
    np.testing.assert_allclose(moments["mean"], stored["obs"].mean(0), atol=1e-5)
    assert stored["seen"][-100:, 2].std() > 3 * stored["obs"][-100:, 2].std()
    returns = []
    for rows in envs:
        total = 0
        for ended in rows["terminated"]:
            returns.append(total := 0.99 * total + 1)
            total *= not ended
    assert statistics["returns"]["var"] == pytest.approx(np.var(returns), rel=1e-3)


def test_a_killed_actor_is_replaced_and_its_episode_is_closed(lab, caplog):
    def counts():
        return np.array([len(rows["obs"]) for rows in by_environment(run.buffer)])

    def train_until(least):
        while not run.step or (counts() < least).any():
            train_alone(run, run.step + 7)

    before = set(multiprocessing.active_children())
    run = trainer(lab, "actors.sync_every=3")
    with closing(run.collector):
        train_until(10)
        for _ in range(4):
            for actor in set(multiprocessing.active_children()) - before:
                actor.kill()
            train_until(counts() + 10)
    assert caplog.text.count("died (signal 9). Another takes its place") == 8
    assert_episodes_are_whole(run.buffer)
    assert set(multiprocessing.active_children()) == before


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (lambda: os._exit(7), ChildProcessError, r"died 3 times .*exit status 7"),
        (lambda: int("x"), ValueError, r"actor \d: .*invalid literal"),
    ],
)
def test_an_actor_that_cannot_work_fails_the_run(lab, fault, kind, message):
    def make():
        return gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda _: fault())

    with pytest.raises(kind, match=message):
        train(lab.config(CARTPOLE), env=make, folder="run")
    assert lab.summary("run")["status"] == "failed"


def test_a_stopped_run_resumes_and_says_that_it_does_not_repeat(lab):
    overrides = f"{CARTPOLE} steps=900 log_every=150 monitor.enabled=true sampler=prioritized"
    wrapper = "env.wrappers=[{_target_:gymnasium.wrappers.NormalizeObservation}]"
    train(lab.config(f"{overrides} {wrapper}"), folder="run", callback=lambda m: m["step"] < 450)
    summary = lab.resume("run", "actors.sync_every=8")
    assert (summary["status"], summary["steps"], summary["updates"]) == ("finished", 900, 85)
    lines = lab.metrics("run")
    assert [line["step"] for line in lines] == list(range(150, 901, 150))
    assert {line["train/reward"] for line in lines} == {1}
    assert all("train/policy_lag" in line for line in lines)
    assert any(line.get("train/episode_return", 0) > 7 for line in lines)
    assert Path("run/train.log").read_text().count("will not repeat bit for bit") == 2
    assert_episodes_are_whole(saved_buffer("run"))
    with pytest.raises(ValueError, match=r"actors\.count"):
        lab.resume("run", "actors.count=3 steps=1000")


def test_a_run_whose_actors_hang_still_stops_with_a_checkpoint(lab, monkeypatch):
    def hang(reward):
        if not asked.is_set():
            asked.set()
            os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(PATIENCE)

    def make():
        return gym.wrappers.TransformReward(gym.make("CartPole-v1"), hang)

    monkeypatch.setattr("rbtorch.training.actors.engines._SECONDS_TO_CLOSE", 0.1)
    asked, config = multiprocessing.get_context("fork").Event(), lab.config(CARTPOLE)
    assert lab.in_child(lambda: train(config, env=make, folder="run")) == 128 + signal.SIGTERM
    assert lab.summary("run")["status"] == "interrupted"
    assert len(saved_buffer("run")) == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_actor_outlives_its_run(lab, number):
    context = multiprocessing.get_context("fork")
    config, going = lab.config(f"{CARTPOLE} steps=1e9 log_every=100"), context.Event()
    process = context.Process(
        target=train, args=[config], kwargs={"folder": "run", "callback": lambda _: going.set()}
    )
    process.start()
    try:
        assert going.wait(PATIENCE)
        actors = psutil.Process(process.pid).children()
    finally:
        os.kill(process.pid, number)
    process.join(PATIENCE)
    assert len(actors) == 2
    deadline = time.monotonic() + PATIENCE
    for actor in actors:
        with suppress(psutil.NoSuchProcess):
            while actor.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)
    assert lab.summary("run")["status"] == "interrupted" or number == signal.SIGKILL


def test_writers_and_actors_on_a_second_ray_node_that_is_killed(lab, tmp_path):
    root = Path(__file__).parents[2]
    # Ray keeps a token in the home folder.
    environment = os.environ | {"HOME": str(tmp_path), "RAY_ADDRESS": "", "PYTHONPATH": str(root)}
    command = [sys.executable, lab.user_code / "on_two_ray_nodes.py", f"{lab.quiet} {CARTPOLE}"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Another takes its place" in Path("run/train.log").read_text()
    assert_episodes_are_whole(saved_buffer("run"))
