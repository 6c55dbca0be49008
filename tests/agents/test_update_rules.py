"""Each algorithm's pure functions, on numbers worked out by hand."""

import math

import pytest
import torch
from torch import tensor
from torch.distributions import Categorical, Normal, TanhTransform, TransformedDistribution
from torch.testing import assert_close

from rbtorch.agents import dqn, neural_ac, sac, td3


@pytest.mark.parametrize(
    ("huber", "loss", "gradient"),
    [(None, (0.5 * 9 + 0.5 * 0.125) / 2, [-1.5, 0.125]), (1.0, (2.5 + 0.0625) / 2, [-0.5, 0.125])],
)
def test_q_learning(huber, loss, gradient):
    q = tensor([1.0, 2.5], requires_grad=True)
    got, error = dqn.q_learning_loss(
        q,
        reward=tensor([1.0, 2.0]),
        discount=tensor([0.5, 0.0]),
        next_value=tensor([6.0, 100.0]),
        weights=tensor([1.0, 0.5]),
        huber=huber,
    )
    got.backward()
    assert error.tolist() == [3.0, -0.5]
    assert got.item() == loss
    assert q.grad.tolist() == gradient


def test_double_q_values_the_online_choice_with_the_target():
    online, target = tensor([[1.0, 2.0], [5.0, 0.0]]), tensor([[9.0, 3.0], [4.0, 8.0]])
    assert dqn.double_q_value(online, target).tolist() == [3.0, 4.0]


def test_dueling_centres_the_advantages():
    assert dqn.dueling_q(tensor([[10.0, 1.0, 2.0, 6.0]])).tolist() == [[8.0, 9.0, 13.0]]


def test_squashed_gaussian_matches_torch_distributions():
    mean, log_std = tensor([[0.0, 0.5], [-1.0, 0.2]]), tensor([[0.0, -1.0], [-0.5, 0.3]])
    noise = tensor([[0.0, 1.0], [0.4, -1.2]])
    action, log_prob = sac.squashed_gaussian(mean, log_std, noise)
    assert action[0].tolist() == pytest.approx([0.0, math.tanh(0.5 + math.exp(-1))])
    reference = TransformedDistribution(Normal(mean, log_std.exp()), TanhTransform())
    assert_close(log_prob, reference.log_prob(action).sum(1), atol=1e-4, rtol=0)


def test_a_saturated_action_keeps_a_finite_density_and_gradient():
    mean = tensor([[50.0]], requires_grad=True)
    _, log_prob = sac.squashed_gaussian(mean, tensor([[0.0]]), tensor([[1.0]]))
    log_prob.backward()
    assert log_prob.isfinite() and mean.grad.isfinite()


def test_soft_value():
    twin_q = tensor([[1.0, 5.0], [2.0, 3.0]])
    assert sac.soft_value(twin_q, tensor([-2.0, 4.0]), tensor(0.5)).tolist() == [2.0, 1.0]


def test_twin_critic_loss():
    twin_q = tensor([[1.0, 5.0], [2.0, 3.0]])
    loss, error = sac.twin_critic_loss(twin_q, tensor([3.0, 3.0]), weights=tensor([1.0, 0.5]))
    assert loss.item() == (4 + 1 + 0.5 * 4) / 4
    assert error.tolist() == [1.5, -1.0]


def test_the_temperature_rises_when_entropy_is_short():
    log_temperature = tensor(0.0, requires_grad=True)
    sac.temperature_loss(log_temperature, entropy=tensor(-3.0), target_entropy=-1.0).backward()
    assert log_temperature.grad == -2


def test_smoothing_clips_the_noise_and_then_the_action():
    action, noise = tensor([0.0, 0.0, 0.75]), tensor([0.25, -3.0, 0.5])
    assert td3.smoothed_action(action, noise, noise_clip=0.5).tolist() == [0.25, -0.5, 1.0]


def test_clipped_double_q():
    loss, error = td3.clipped_double_q_loss(
        twin_q=tensor([[1.0, 5.0], [2.0, 3.0]]),
        reward=tensor([1.0, 3.0]),
        discount=tensor([0.5, 0.0]),
        next_twin_q=tensor([[8.0, 7.0], [4.0, 9.0]]),
        weights=tensor([1.0, 0.5]),
    )
    assert loss.item() == (4 + 1 + 0.5 * 4) / 4
    assert error.tolist() == [1.5, -1.0]


def test_td_loss_descends_along_the_td_error():
    value = tensor([1.0, 2.0], requires_grad=True)
    loss, error = neural_ac.td_loss(
        value, tensor([1.0, 0.0]), tensor([0.5, 0.0]), tensor([4.0, 9.0]), tensor([1.0, 0.5])
    )
    loss.backward()
    assert error.tolist() == [2.0, -2.0]
    assert (-value.grad).tolist() == [1.0, -0.5]


def test_the_actor_ascends():
    logits = torch.zeros(1, 2, requires_grad=True)
    log_prob, _ = neural_ac.softmax_log_prob(logits, tensor([[1]]))
    neural_ac.policy_gradient_loss(log_prob, tensor([4.0]), weights=tensor([0.5])).backward()
    assert (-logits.grad).tolist() == [[-1.0, 1.0]]


def test_importance_ratios_are_cut_from_above_only():
    now, then = tensor([0.1, 0.3, 0.9]).log(), tensor([0.5, 0.2, 0.1]).log()
    assert_close(neural_ac.truncated_importance(now, then, cap=2.0), tensor([0.2, 1.5, 2.0]))


def test_log_probs_and_entropies_match_torch_distributions():
    a, b = tensor([[0.0, 0.5], [-1.0, 0.2]]), tensor([[0.3, -1.0], [-0.5, 0.3]])
    softmax, gaussian = Categorical(logits=a), Normal(a, b.exp())
    assert_close(
        neural_ac.softmax_log_prob(a, tensor([[1], [0]])),
        (softmax.log_prob(tensor([1, 0])), softmax.entropy()),
    )
    assert_close(
        neural_ac.gaussian_log_prob(a, b, 2 * b),
        (gaussian.log_prob(2 * b).sum(1), gaussian.entropy().sum(1)),
    )
