"""Prioritized replay in SB3's algorithms, beside SB3's own."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch import samplers

sb3 = pytest.importorskip("stable_baselines3")
from rbtorch.integrations.sb3 import (  # noqa: E402
    PrioritizedDQN,
    PrioritizedSAC,
    PrioritizedTD3,
    ReplayBuffer,
)

THEIRS = {PrioritizedDQN: sb3.DQN, PrioritizedSAC: sb3.SAC, PrioritizedTD3: sb3.TD3}


class Copy(gym.Env):
    """The best action is the observation, -1 or 1. Each episode has one step."""

    observation_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, is_discrete):
        self.action_space = gym.spaces.Discrete(2) if is_discrete else gym.spaces.Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = np.float32([self.np_random.choice([-1, 1])])
        return self.obs, {}

    def step(self, action):
        return self.obs, -self.miss(self.obs, action), True, False, {}

    def miss(self, obs, action):
        action = 2 * action - 1 if self.action_space.shape == () else action[0]
        return float((action - obs[0]) ** 2)


def make(cls, env=None, sampler=None, **options):
    env = env or ("CartPole-v1" if issubclass(cls, sb3.DQN) else "Pendulum-v1")
    if sampler:
        options["replay_buffer_kwargs"] = {"sampler": sampler, "monitor": False}
    small = {"buffer_size": 500, "batch_size": 32, "policy_kwargs": {"net_arch": [16]}, "seed": 0}
    return cls("MlpPolicy", env, **small | options)


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (PrioritizedDQN, {"n_steps": 3, "max_grad_norm": 0.1}),
        (PrioritizedSAC, {"target_update_interval": 2, "learning_rate": lambda left: 1e-2}),
        (PrioritizedSAC, {"ent_coef": 0.2, "use_sde": True, "n_steps": 2}),
        (PrioritizedTD3, {"policy_delay": 3}),
    ],
)
@pytest.mark.filterwarnings("error:.*n_steps")
def test_with_alpha_0_the_update_is_that_of_sb3(cls, options):
    ours = make(cls, sampler=samplers.Prioritized(alpha=0), **options).learn(60)
    theirs = make(THEIRS[cls], **options).learn(60)
    before = {name: each.clone() for name, each in ours.policy.state_dict().items()}
    batches, sample = [], ours.replay_buffer.sample
    ours.replay_buffer.sample = lambda *a, **k: batches.append(sample(*a, **k)) or batches[-1]
    theirs.replay_buffer.sample = lambda *a, **k: batches.pop(0)
    for model in (ours, theirs):
        torch.manual_seed(1)
        model.train(gradient_steps=7, batch_size=32)
    torch.testing.assert_close(ours.policy.state_dict(), theirs.policy.state_dict())
    assert any((each != before[name]).any() for name, each in ours.policy.state_dict().items())
    assert ours.logger.name_to_value == pytest.approx(theirs.logger.name_to_value, rel=1e-5)
    assert ours.replay_buffer.n_steps == options.get("n_steps", 1)


class Spy(samplers.Sampler):
    """Always the two newest transitions, the second with a weight of 0."""

    takes_priorities = True

    def draw(self, fill, batch_size, rng):
        return np.arange(2)

    def weights(self, fill, ages):
        return np.array([1.0, 0.0])

    def update(self, ids, priorities):
        self.given = ids.tolist(), priorities.copy()


@pytest.mark.parametrize("huber", [False, True])
@pytest.mark.parametrize("cls", THEIRS)
def test_weights_scale_the_loss_and_td_errors_become_priorities(cls, huber):
    model = make(cls, Copy(cls is PrioritizedDQN), Spy()).learn(8)
    sampler = model.replay_buffer.buffer.sampler
    sampler.needs_huber_loss = huber
    rows = model.replay_buffer.sample(2)
    with torch.no_grad():
        if cls is PrioritizedDQN:
            values = model.q_net(rows.observations).gather(1, rows.actions)
        else:
            values = torch.cat(model.critic(rows.observations, rows.actions), dim=1)
    errors = (values - rows.rewards).abs().numpy()
    model.train(gradient_steps=1, batch_size=2)
    assert sampler.given[0] == [7, 6]
    np.testing.assert_allclose(sampler.given[1], errors.mean(axis=1), rtol=1e-5)
    losses = errors**2
    if huber or cls is PrioritizedDQN:
        losses = np.where(errors < 1, losses / 2, errors - 0.5)
    logged = model.logger.name_to_value
    expected = losses[0].sum() / (4 if cls is PrioritizedSAC else 2)
    assert logged.get("train/loss", logged["train/critic_loss"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cls", "sampler"),
    [(PrioritizedDQN, None), (PrioritizedSAC, None), (PrioritizedTD3, samplers.LAP())],
)
def test_it_learns_saves_and_loads(cls, sampler, tmp_path):
    env, observations = Copy(cls is PrioritizedDQN), np.float32([[-1], [1]])
    noise = sb3.common.noise.NormalActionNoise(np.zeros(1), np.full(1, 0.5))
    options = {"action_noise": noise} if cls is PrioritizedTD3 else {}
    model = make(cls, env, sampler, learning_rate=1e-2, train_freq=1, **options).learn(400)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "rows")
    loaded = cls.load(tmp_path / "model", env)
    loaded.load_replay_buffer(tmp_path / "rows")
    actions, _ = loaded.predict(observations, deterministic=True)
    assert max(map(env.miss, observations, actions)) < 0.2
    masses = [each.replay_buffer.buffer.sampler.get_state()["masses"] for each in (model, loaded)]
    assert np.array_equal(*masses)
    assert masses[0].std() > 0
    assert loaded.learn(5, reset_num_timesteps=False)._n_updates == model._n_updates + 5


def test_priorities_that_nothing_would_update_or_use_are_refused(tmp_path):
    make(PrioritizedDQN).learn(8).save_replay_buffer(tmp_path / "rows")
    plain = make(sb3.DQN, replay_buffer_class=ReplayBuffer)
    with pytest.warns(UserWarning, match="never updates priorities"):
        plain.load_replay_buffer(tmp_path / "rows")
    with pytest.raises(ValueError, match="train with PrioritizedDQN"):
        plain.learn(8)
    with pytest.raises(ValueError, match="a sampler that takes priorities"):
        make(PrioritizedDQN, sampler=samplers.Uniform()).learn(8).train(1)
    with pytest.raises(TypeError, match="leave out replay_buffer_class"):
        make(PrioritizedDQN, replay_buffer_class=sb3.HerReplayBuffer)
