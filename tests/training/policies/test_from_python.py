"""Training on the caller's environment, watching the run, and using its policy."""

import copy
import pickle
import struct
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch.agents import DQN
from rbtorch.training import evaluate, load_policy, train
from rbtorch.training.environments.own import OwnEnvironment

SMALL = "agent=dqn agent.network.hidden=[8] batch_size=8 warmup=10 steps=40 eval.episodes=3"
SMALL += " log_every=10 env.normalize=true monitor.enabled=false wandb.mode=disabled report=false"


class Corridor(gym.Env):
    action_space = spaces.Discrete(2, start=1)

    def __init__(self, size=2):
        self.observation_space = spaces.Dict(
            place=spaces.Box(-np.inf, np.inf, (size,)), time=spaces.Discrete(6)
        )
        self.size, self.is_closed = size, False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time = self.np_random.normal(100, 5, self.size), 0
        return {"place": self.place, "time": 0}, {}

    def step(self, action):
        self.place, self.time = self.place + action, self.time + 1
        return {"place": self.place, "time": self.time}, self.place[0], self.time == 5, False, {}

    def close(self):
        self.is_closed = True


def test_an_object_and_a_factory_train_alike_and_the_policy_needs_neither(lab):
    mine, shared = Corridor(), Corridor()
    givens = {"object": mine, "class": Corridor, "same each time": lambda: shared}
    runs = [train(f"{SMALL} env.num_envs=2", env=env, folder=name) for name, env in givens.items()]
    assert lab.weights("object") == lab.weights("class") == lab.weights("same each time")
    assert mine.time >= 0 and not mine.is_closed
    assert evaluate("class", env=mine)["eval_returns"] == runs[0]["eval_returns"]

    policy = load_policy("object")
    assert type(policy) is DQN
    many = [mine.reset(seed=seed)[0] for seed in range(30)]
    actions = [policy.act(obs) for obs in many]
    batch = {key: torch.tensor(np.array([obs[key] for obs in many])) for key in many[0]}
    rows = {0: torch.export.Dim("rows")}
    shapes = [dict.fromkeys(batch, rows)]
    exported = torch.export.export(policy, (batch,), dynamic_shapes=shapes).module()
    assert exported({key: each[:7] for key, each in batch.items()}).tolist() == actions[:7]
    for twin in (policy, copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert twin.act(many).tolist() == twin.act(batch).tolist() == actions


def test_a_callback_sees_each_line_and_stops_a_run_that_resumes_with_its_environment(lab):
    train(SMALL, env=Corridor, folder="whole")
    lines = []
    summary = train(
        SMALL, env=Corridor, folder="run", callback=lambda m: lines.append(m) or m["step"] < 20
    )
    assert (summary["status"], summary["steps"]) == ("interrupted", 20)
    assert lines == lab.metrics("run") and len(lines) == 2
    for without in (lambda: train("resume=run", folder="copy"), lambda: evaluate("run")):
        with pytest.raises(ValueError, match="<Corridor> was given from Python"):
            without()
    assert not Path("copy").exists()
    with pytest.raises(ValueError, match="not the one that the run began with"):
        train("resume=run", env=Corridor(3))
    assert train("resume=run", env=lambda: Corridor())["status"] == "finished"
    assert lab.weights("run") == lab.weights("whole")


def test_an_object_that_cannot_be_copied_trains_without_evaluation(lab, caplog):
    env = Corridor()
    env.lock = threading.Lock()
    assert "eval_return" not in train(SMALL, env=env, folder="run")
    assert "will not be evaluated" in caplog.text
    assert len(evaluate("run", env=env)["eval_returns"]) == 3
    with pytest.raises(TypeError, match=r"env\.id=CartPole-v1"):
        train(SMALL, env="CartPole-v1")


def test_a_copy_keeps_what_the_caller_changed_in_a_simulator():
    pytest.importorskip("Box2D")
    env = gym.make("LunarLander-v3")
    env.unwrapped.gravity = -3.0
    twin = OwnEnvironment(env, lend=False)()
    twin.reset(seed=0)
    assert twin.unwrapped is not env.unwrapped and twin.unwrapped.world.gravity[1] == -3


def test_tensorboard_has_each_step_once_after_a_resume(lab):
    event_pb2 = pytest.importorskip("tensorboardX.proto.event_pb2")
    train(f"{SMALL} steps=20 tensorboard=true", env=Corridor, folder="run")
    train("resume=run steps=40", env=Corridor)
    [file] = Path("run/tensorboard").iterdir()
    data, found = file.read_bytes(), {}
    while data:
        [length] = struct.unpack_from("<Q", data)
        event, data = event_pb2.Event.FromString(data[12 : 12 + length]), data[16 + length :]
        for value in event.summary.value:
            found.setdefault(value.tag, []).append((event.step, value.simple_value))
    expected = [(line["step"], line["train/reward"]) for line in lab.metrics("run")]
    np.testing.assert_allclose(found["train/reward"], expected, rtol=1e-6)
    assert len(expected) == 4 and "eval/return" in found
