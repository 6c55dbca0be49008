"""CrossQ, QR-DQN and MultiDiscrete actions, against hand arithmetic and other implementations."""

import copy
import itertools
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib.common.torch_layers import BatchRenorm1d
from sb3_contrib.common.utils import quantile_huber_loss
from torch import nn, tensor
from torch.distributions import Normal
from torch.testing import assert_close

from rbtorch.agents import DQN, MLP, QRDQN, CrossQ
from rbtorch.agents.packed.rules import why_not_packed
from rbtorch.agents.parts.renorm import BatchRenorm, renorm_corrections
from rbtorch.agents.qr_dqn import quantile_loss
from rbtorch.replay import Batch

VECTOR, FORCE = spaces.Box(-1, 1, (3,)), spaces.Box(-1, 1, (2,))
KNOBS = spaces.MultiDiscrete([[2, 3], [1, 2]], dtype=np.int32, start=[[0, -1], [5, 1]])


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def last_steps(action, reward):
    obs, ended = torch.zeros(len(reward), 3), torch.ones(len(reward), dtype=torch.bool)
    return Batch(obs=obs, action=action, reward=reward, next_obs=obs, terminated=ended)


@pytest.mark.parametrize(
    ("huber", "loss", "gradient"),
    [
        # The levels are 1/4 and 3/4, and the errors are 1 and 4, then -1 and 2.
        (None, (0.25 * 5 + 0.25 * 1 + 0.75 * 2) / 2, [-0.25, -0.25]),
        (2.0, (0.25 * 3.25 + 0.25 * 0.25 + 0.75 * 1) / 2, [-0.1875, -0.3125]),
    ],
)
def test_quantile_loss(huber, loss, gradient):
    quantiles = tensor([[0.0, 2.0]], requires_grad=True)
    got, error = quantile_loss(quantiles, tensor([[1.0, 4.0]]), tensor([0.5]), huber)
    (2 * got).backward()
    assert (2 * got.item(), error.tolist(), quantiles.grad.tolist()) == (loss, [1.5], [gradient])


def test_quantile_loss_is_that_of_sb3_contrib():
    quantiles, targets = randn(6, 5).requires_grad_(), 2 * randn(6, 5, seed=1)
    ours, _ = quantile_loss(quantiles, targets, torch.ones(6), 1.0)
    losses = ours, quantile_huber_loss(quantiles, targets)
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(each, quantiles) for each in losses))


def test_qr_dqn_learns_the_quantiles_of_a_reward():
    linear = partial(MLP, hidden=[])
    options = {"quantiles": 4, "huber": None, "lr": 0.05, "lr_half_life": 50}
    agent = QRDQN(VECTOR, spaces.Discrete(2), network=linear, **options)
    uniform = torch.linspace(0, 1, 80)
    batch = last_steps(torch.arange(160) // 80, torch.cat([uniform, uniform.square()]))
    for _ in range(200):
        agent.update(batch)
    levels = tensor([1.0, 3, 5, 7]) / 8
    found = agent.quantile_values(torch.zeros(1, 3))[0]
    assert_close(found, torch.stack([levels, levels.square()]), atol=0.02, rtol=0)


@pytest.mark.parametrize(("double", "wanted"), [(True, [0.0, 2.0]), (False, [1.0, 3.0])])
def test_qr_dqn_bootstraps_from_the_target_quantiles_of_the_best_mean(double, wanted):
    linear = partial(MLP, hidden=[])
    agent = QRDQN(VECTOR, spaces.Discrete(2), network=linear, quantiles=2, double=double)
    agent.critic.layers[0].bias.data = tensor([4.0, 4.0, 0.0, 5.0])
    agent.target_critic.network.layers[0].bias.data = tensor([0.0, 2.0, 1.0, 3.0])
    assert agent.next_value(torch.zeros(1, 3)).tolist() == [wanted]


@pytest.mark.parametrize("kind", [DQN, partial(QRDQN, quantiles=2)])
def test_the_best_combination_of_a_multi_discrete_action_is_found(kind):
    agent = kind(VECTOR, KNOBS, network=partial(MLP, hidden=[]), lr=0.1)
    every = np.reshape(list(itertools.product([0, 1], [-1, 0, 1], [5], [1, 2])), (-1, 2, 2))
    assert np.array_equal(agent.actions.to_env(np.arange(12)), every)
    # The best has only bad neighbours, so no part of it is good by itself.
    reward = tensor([1.0, -1, 1, -1, 1, -1, -1, -1, -1, 2, -1, -1])
    for _ in range(60):
        agent.update(last_steps(torch.from_numpy(every), reward))
    action = agent.eval().act(np.zeros(3))
    assert KNOBS.contains(action) and action.tolist() == [[1, 0], [5, 2]]
    with pytest.raises(ValueError, match="outside MultiDiscrete"):
        agent.update(last_steps(torch.from_numpy(every + 1), reward))


def test_renormalisation_corrections_are_clipped():
    x = tensor([[0.0, -8.0, 99.0], [4.0, 8.0, 99.5]])
    r, d = renorm_corrections(x, tensor([1.0, 0.0, 0.0]), tensor([16.0, 1.0, 1.0]), eps=0)
    assert (r.tolist(), d.tolist()) == (pytest.approx([0.5, 3, 1 / 3]), [0.25, 0, 5])


def test_renormalisation_is_batch_norm_at_first_and_then_follows_its_paper():
    ours, plain = BatchRenorm(3, after=2), nn.BatchNorm1d(3, eps=1e-3, momentum=0.01)
    for layer in (ours, plain):
        layer.weight.data, layer.bias.data = randn(2, 3)
    for seed in range(2):
        assert_close(ours(randn(8, 3, seed=seed)), plain(randn(8, 3, seed=seed)))
    x = (1 + 1.5 * randn(8, 3, seed=2)).requires_grad_()
    std, running_std = (x.var(0, correction=0) + 1e-3).sqrt(), (plain.running_var + 1e-3).sqrt()
    r, d = (std / running_std).detach(), ((x.mean(0) - plain.running_mean) / running_std).detach()
    outputs = ours(x), ours.weight * ((x - x.mean(0)) / std * r + d) + ours.bias
    assert_close(outputs[0], plain.eval()(x))
    assert_close(*(torch.autograd.grad(y.sin().sum(), [x, *ours.parameters()]) for y in outputs))


def test_renormalisation_is_that_of_sb3_contrib():
    ours, theirs = BatchRenorm(3, after=2), BatchRenorm1d(3, warmup_steps=1)
    for seed in range(4):  # Many rows, since their variance divides by one less.
        x = tensor([0.5, 9.0, 0.0]) + tensor([2.0, 1.0, 6.0]) * randn(5000, 3, seed=seed)
        assert_close(ours(x), theirs(x), rtol=2e-3, atol=2e-3)
    assert_close(ours.eval()(x), theirs.eval()(x))


def test_crossq_takes_the_steps_of_a_plain_implementation():
    network = partial(MLP, hidden=[8], batch_norm=True, renorm_after=3)
    agent = CrossQ(VECTOR, FORCE, network=network, gamma=0.9, lr=0.01, policy_delay=2).double()
    model = copy.deepcopy(agent)
    actor, critic, log_alpha = model.actor, model.critic, model.log_temperature
    adam = partial(torch.optim.Adam, lr=0.01, betas=(0.5, 0.999))
    critic_adam, actor_adam = adam(critic.parameters()), adam([*actor.parameters(), log_alpha])

    def sample(obs, noise):
        mean, log_std = actor(obs).chunk(2, 1)
        raw = mean + log_std.exp() * noise
        density = Normal(mean, log_std.exp()).log_prob(raw) - (1 + 1e-6 - raw.tanh() ** 2).log()
        return raw.tanh(), density.sum(1)

    def descend(optimiser, loss):
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    for update in range(1, 7):
        obs, next_obs, rest = randn(3, 8, 3, seed=update).double()
        action, reward, ended = rest[:, :2].tanh(), rest[:, 2], torch.arange(8) == 3
        rows = {"obs": obs, "action": action, "reward": reward, "next_obs": next_obs}
        metrics = agent.update(Batch(**rows, terminated=ended))

        noise, next_noise = model.normal_noise(2, 8, 2)
        alpha = log_alpha.detach().exp()
        actor.eval(), critic.train()
        next_action, log_prob = (each.detach() for each in sample(next_obs, next_noise))
        q = critic((torch.cat([obs, next_obs]), torch.cat([action, next_action])))[..., 0]
        errors = reward + 0.9 * ~ended * (q[:, 8:].amin(0).detach() - alpha * log_prob) - q[:, :8]
        descend(critic_adam, errors.square().mean())
        assert_close(metrics["td_error"], errors.mean(0), rtol=1e-5, atol=1e-5)
        if update % 2 == 0:
            actor.train(), critic.eval()
            action, log_prob = sample(obs, noise)
            loss = (alpha * log_prob - critic((obs, action))[..., 0].amin(0)).mean()
            descend(actor_adam, loss - log_alpha * (log_prob.detach().mean() - 2))
    assert_close(agent.state_dict(), model.state_dict(), rtol=1e-5, atol=1e-5)
    assert not any("target" in name for name in agent.state_dict())


def test_crossq_says_what_it_cannot_do():
    assert "CrossQ" in why_not_packed(CrossQ(VECTOR, FORCE))
    with pytest.warns(UserWarning, match="no batch normalisation"):
        CrossQ(VECTOR, FORCE, network=MLP)
    with pytest.raises(ValueError, match="no target network"):
        CrossQ(VECTOR, FORCE, tau=0.1)
    with pytest.raises(ValueError, match="at least 2 rows"):
        CrossQ(VECTOR, FORCE, policy_delay=1).update(last_steps(torch.zeros(1, 2), torch.ones(1)))
