import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch.training import load_policy, train

onnxruntime = pytest.importorskip("onnxruntime")


class Pictures(gym.Env):
    action_space = gym.spaces.Box(-2, 2, (2,))

    def __init__(self, shape):
        self.observation_space = gym.spaces.Box(0, 255, shape, np.uint8, seed=0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, True, False, {}


@pytest.mark.filterwarnings("ignore")  # torch's own, about its older exporter.
@pytest.mark.parametrize("shape", [(3, 36, 40), (36, 40, 3), (2, 36, 40, 3)])
def test_a_cnn_policy_acts_alike_as_onnx(lab, shape):
    env = Pictures(shape)
    train(
        lab.config("agent=td3 agent/network=cnn steps=2 buffer.capacity=300"), env=env, folder="a"
    )
    policy, images = load_policy("a"), np.stack([env.reset()[0] for _ in range(3)])
    arguments = (torch.tensor(images[:2]),)
    rows = {"input_names": ["obs"], "dynamic_axes": {"obs": {0: "rows"}}}
    torch.onnx.export(policy, arguments, "policy.onnx", dynamo=False, **rows)
    [actions] = onnxruntime.InferenceSession("policy.onnx").run(None, {"obs": images})
    np.testing.assert_allclose(actions, policy.act(images), atol=1e-5)
