"""`MonitorCallback`'s figures of the critic, against SB3's own updates."""

import gymnasium as gym
import pytest
import torch
from sb3_contrib import TQC
from stable_baselines3 import DQN, SAC, TD3
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from rbtorch import samplers
from rbtorch.integrations.sb3 import MonitorCallback, ReplayBuffer
from rbtorch.integrations.sb3.critics import Critic

OPTIONS = {DQN: {"max_grad_norm": 1e9}, TD3: {"target_policy_noise": 0, "policy_delay": 10**6}}


class Collected(KVWriter):
    def __init__(self):
        self.values = {}

    def write(self, key_values, key_excluded, step=0):
        self.values |= key_values


def model_of(algorithm, **buffer_options):
    name = "CartPole-v1" if algorithm is DQN else "Pendulum-v1"
    return algorithm(
        "MlpPolicy",
        VecNormalize(DummyVecEnv([lambda: gym.make(name)])),
        buffer_size=1000,
        batch_size=8,
        learning_starts=60,
        train_freq=4,
        policy_kwargs={"net_arch": [8]},
        replay_buffer_class=ReplayBuffer,
        replay_buffer_kwargs=buffer_options,
        seed=0,
        **OPTIONS.get(algorithm, {}),
    )


@pytest.mark.parametrize("options", [{}, {"n_steps": 3, "gamma": 0.99}], ids=["1-step", "3-step"])
@pytest.mark.parametrize("algorithm", [DQN, SAC, TD3])
def test_the_gradient_is_the_one_that_sb3_steps_along(algorithm, options, monkeypatch):
    model = model_of(algorithm, **options).learn(100)
    batch = model.replay_buffer.buffer.sample(16)
    ours = Critic(model).gradient(batch)

    samples = model.replay_buffer.samples_of(batch, model.get_vec_normalize_env())
    monkeypatch.setattr(model.replay_buffer, "sample", lambda *_, **__: samples)
    monkeypatch.setattr(torch.distributions.Normal, "rsample", lambda self: self.mean)
    network = model.q_net if algorithm is DQN else model.critic
    optimiser, theirs = (model.policy if algorithm is DQN else network).optimizer, []
    optimiser.register_step_pre_hook(
        lambda *_: theirs.extend(each.grad.flatten().clone() for each in network.parameters())
    )
    model.train(gradient_steps=1, batch_size=16)
    # TD3 adds its two critics' losses, where SAC takes their mean.
    torch.testing.assert_close(ours, torch.cat(theirs) / (2 if algorithm is TD3 else 1))


@pytest.mark.parametrize("algorithm", [DQN, SAC, TD3, TQC])
def test_the_callback_logs_the_figures_and_changes_nothing_that_is_learnt(algorithm, monkeypatch):
    monkeypatch.setattr("rbtorch.integrations.sb3.callback.UPDATES_BETWEEN_FRESH_LOOKS", 5)
    plain = model_of(algorithm).learn(160)
    watched, log = model_of(algorithm), Collected()
    watched.set_logger(Logger(None, [log]))
    watched.learn(160, callback=MonitorCallback(log_every=50))
    torch.testing.assert_close(
        watched.policy.state_dict(), plain.policy.state_dict(), rtol=0, atol=0
    )
    assert {"replay/obs/worth", "replay/age_in_updates"} <= set(log.values)
    of_the_critic = {
        "replay/gradient/worth",
        "replay/gradient/noise_scale",
        "replay/fresh_td_ratio",
    }
    assert of_the_critic & set(log.values) == (set() if algorithm is TQC else of_the_critic)


def test_the_callback_moves_an_adaptive_window_with_the_monitor_off():
    sampler = samplers.Adaptive(min_window=50, target=50, min_share=0)
    model, log = model_of(DQN, sampler=sampler, monitor=False), Collected()
    model.set_logger(Logger(None, [log]))
    model.learn(900, callback=MonitorCallback())
    assert log.values["replay/window"] == model.replay_buffer.buffer.sampler.window < 200
    with pytest.raises(ValueError, match="needs DQN, SAC or TD3, not TQC"):
        model_of(TQC, sampler=sampler).learn(1, callback=MonitorCallback())
