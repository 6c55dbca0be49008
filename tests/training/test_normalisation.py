"""`env.normalize`, against Stable-Baselines3 and plain NumPy."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch import TorchReplayBuffer
from rbtorch.training import evaluate, load_policy
from rbtorch.training.config.keys import parse_config
from rbtorch.training.loop import train_alone
from rbtorch.training.normalisation import ObservationNormaliser, normalised_space
from rbtorch.training.trainer import Trainer

DQN = "agent=dqn agent.network.hidden=[8] env=gym env.id=CartPole-v1 batch_size=8 warmup=20"
DQN += " env.normalize=true"


def test_the_agent_gets_what_vec_normalize_gives_and_the_buffer_keeps_raw_rows(lab):
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    config = lab.config(f"{DQN} env.num_envs=2 agent.gamma=0.9 monitor.enabled=true")
    trainer, seen = Trainer(parse_config(config)), []
    update = trainer.agent.update
    trainer.agent.update = lambda batch: seen.append(batch) or update(batch)
    train_alone(trainer, 100)
    rows = trainer.buffer.get(torch.arange(100))
    assert rows["reward"].eq(1).all() and rows["terminated"].any()

    by_step = {name: each.numpy().reshape(50, 2, *each.shape[1:]) for name, each in rows.items()}
    theirs = vec_env.VecNormalize(
        vec_env.DummyVecEnv([lambda: gym.make("CartPole-v1")] * 2), gamma=0.9
    )
    for obs, reward, ended in zip(*map(by_step.get, ("obs", "reward", "terminated")), strict=True):
        theirs.obs_rms.update(obs)
        theirs._update_reward(reward)
        theirs.returns[ended] = 0
    batch = seen[-1]
    raw = trainer.buffer.get(batch.ids)
    for name in ("obs", "next_obs"):
        np.testing.assert_allclose(batch[name], theirs.normalize_obs(raw[name].numpy()), atol=1e-4)
    np.testing.assert_allclose(
        batch["reward"], theirs.normalize_reward(raw["reward"].numpy()), 1e-5
    )
    assert torch.equal(trainer.td_error(raw), trainer.agent.td_error(batch))
    assert torch.equal(trainer.gradient(raw), trainer.agent.gradient(batch))


def test_numbers_are_scaled_but_not_images_or_choices():
    space = spaces.Dict(
        count=spaces.Box(0, 99, (), np.int64),
        rest=spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 255, (2, 2), np.uint8)]),
    )
    rows = {"count": np.array([10, 30]), "rest": (np.array([1, 2]), np.ones((2, 2, 2), np.uint8))}
    normaliser = ObservationNormaliser(space)
    normaliser.add(rows)
    assert normaliser(rows)["count"] == pytest.approx([-1, 1], abs=1e-2)
    assert all(a is b for a, b in zip(normaliser(rows)["rest"], rows["rest"], strict=True))
    assert normalised_space(space) == spaces.Dict(count=spaces.Box(-10, 10, ()), rest=space["rest"])


@pytest.mark.parametrize(
    "more",
    [
        "buffer.n_step=3 sampler=prioritized monitor.enabled=true",
        "env.num_envs=2 env.autoreset_mode=next_step env.parallel=true pack=2",
    ],
)
def test_a_run_resumes_exactly_and_its_policy_is_scored_alike_afterwards(lab, more):
    whole = lab.train("whole", f"{DQN} {more} steps=90 eval.episodes=3")
    lab.train("halves", f"{DQN} {more} steps=46")
    lab.resume("halves", "steps=90")
    assert lab.weights("halves") == lab.weights("whole")
    assert evaluate("halves", episodes=3)["eval_returns"] == whole["eval_returns"]


def test_the_loaded_policy_takes_raw_observations_however_it_is_called(lab):
    pendulum = "agent=sac agent.network.hidden=[8] env=gym env.id=Pendulum-v1 steps=30"
    lab.train("run", f"{pendulum} env.normalize=observations")
    raw = TorchReplayBuffer.load("run/checkpoint/buffer-30.safetensors").get(range(30))["obs"]
    policy = load_policy("run")
    expected = 2 * policy.policy((raw - raw.mean(0)) / raw.std(0, correction=0))[0].tanh().detach()
    assert not torch.allclose(expected, 2 * policy.policy(raw)[0].tanh(), atol=0.02)
    rows = {0: torch.export.Dim("rows")}
    exported = torch.export.export(policy, (raw[:2],), dynamic_shapes=[rows]).module()
    one_by_one = np.array([policy.act(each) for each in raw.numpy()])
    for actions in (one_by_one, policy.act(raw.numpy()), exported(raw).detach()):
        np.testing.assert_allclose(actions, expected, atol=2e-3)
    with pytest.raises(ValueError, match="neither one observation nor a batch"):
        policy.act(np.zeros(1))


def test_offline_rows_count_from_the_start(lab):
    old = TorchReplayBuffer(4)
    obs = np.arange(16, dtype=np.float32).reshape(4, 4)
    old.extend(obs=obs, action=[0] * 4, reward=[2.0] * 4, next_obs=obs, done=[False, True] * 2)
    old.save("old.safetensors")
    config = lab.config(f"{DQN} agent.gamma=0.5 offline.data=old.safetensors")
    statistics = Trainer(parse_config(config)).normaliser.statistics()
    assert statistics["observations"]["obs"]["mean"] == pytest.approx([6, 7, 8, 9], abs=1e-3)
    assert statistics["returns"]["var"] == pytest.approx(np.var([2, 3, 2, 3]), abs=1e-3)
