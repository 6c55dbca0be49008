"""What is particular to each algorithm."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import stats
from torch import nn, tensor
from torch.testing import assert_close

from rbtorch import TorchReplayBuffer, samplers
from rbtorch.agents import DQN, MLP, SAC, TD3, Encoder, LinearActorCritic, NeuralActorCritic
from rbtorch.replay import Batch

TWO = spaces.Discrete(2)
FORCE = spaces.Box(-1, 1, (1,))
SMALL = partial(MLP, hidden=[16])


class Table(nn.Module):
    """One row of zeros for each state. Like the linear agent's, a critic pins the last state."""

    def __init__(self, space, outputs):
        super().__init__()
        self.encoder = Encoder(space)
        self.rows = nn.Parameter(torch.zeros(space.n - (outputs == 1), outputs))

    def forward(self, obs):
        return self.encoder(obs)[:, : len(self.rows)] @ self.rows


def two_state_batch(actions):
    """A cycle that pays 1 and then 3, whatever is done."""
    obs = torch.arange(len(actions)) % 2
    terminated = torch.zeros(len(obs), dtype=torch.bool)
    return Batch(
        obs=obs, action=actions, reward=1.0 + 2 * obs, next_obs=1 - obs, terminated=terminated
    )


@pytest.mark.filterwarnings("ignore:the step sizes break")
@pytest.mark.parametrize(("n_step", "prioritized"), [(None, False), (3, True)])
def test_the_plain_neural_actor_critic_makes_the_linear_agents_updates(n_step, prioritized):
    states, actions = spaces.Discrete(5), spaces.Discrete(3)
    linear = LinearActorCritic(
        states,
        actions,
        features=np.eye(5)[:, :4],
        eta_step=0.05,
        critic_step=0.1,
        actor_step=0.3,
        theta_bound=0.1,
    )
    neural = NeuralActorCritic(
        states,
        actions,
        network=Table,
        average_reward=True,
        optimiser="sgd",
        reward_rate_lr=0.05,
        critic_lr=0.1,
        actor_lr=0.3,
        actor_bound=0.1,
        importance_cap=None,
        entropy_bonus=0,
        tau=1,
    )
    sampler = samplers.Prioritized() if prioritized else samplers.Uniform()
    buffer = TorchReplayBuffer(30, sampler=sampler, seed=0, n_step=n_step, gamma=1.0)
    rng, state = np.random.default_rng(0), 0
    for _ in range(150):
        action, next_state = linear.act(state), int(rng.integers(5))
        reward = float(np.sin(state + 2 * action))
        buffer.add(
            obs=state,
            action=action,
            reward=reward,
            next_obs=next_state,
            terminated=False,
            truncated=False,
        )
        batch, state = buffer.sample(8), next_state
        errors = linear.update(batch)["td_error"]
        assert_close(neural.update(batch)["td_error"], errors.float())
        if prioritized:
            buffer.update_priorities(batch.ids, errors.abs())
    assert_close(neural.reward_rate, linear.eta.float())
    assert_close(neural.critic.rows[:, 0], linear.w.float())
    assert_close(neural.actor.rows, linear.theta.float())
    assert linear.theta.abs().max() == 0.1  # so the projection took part


def test_the_softmax_actor_draws_from_its_policy_and_stores_the_probability():
    agent = NeuralActorCritic(TWO, spaces.Discrete(3), network=Table)
    policy = np.array([0.1, 0.2, 0.7])
    agent.actor.rows.data[0] = tensor(policy).log()
    actions, extras = agent.collect(np.zeros(4000, int), 0, warmup=False)
    assert np.bincount(actions) / 4000 == pytest.approx(policy, abs=0.025)
    assert np.exp(extras["log_prob"]) == pytest.approx(policy[actions])


@pytest.mark.parametrize("warmup", [True, False])
@pytest.mark.parametrize("actions", [spaces.Discrete(3), spaces.Box(0, 5, (2,))])
def test_uncut_importance_ratios_average_one(actions, warmup):
    behaviour, agent = (
        NeuralActorCritic(TWO, actions, seed=seed, network=SMALL, importance_cap=1e9)
        for seed in (0, 1)
    )
    taken, extras = behaviour.collect(np.arange(20_000) % 2, 0, warmup)
    batch = two_state_batch(torch.from_numpy(taken))
    with pytest.raises(ValueError, match="needs the field 'log_prob'"):
        agent.update(batch)
    batch["log_prob"] = torch.from_numpy(extras["log_prob"])
    ratios = agent.row_weights(batch)
    assert ratios.mean().item() == pytest.approx(1, abs=0.03)
    assert ratios.std() > 0.05


def test_the_entropy_bonus_evens_out_the_policy():
    agent = NeuralActorCritic(
        TWO, TWO, network=Table, importance_cap=None, optimiser="sgd", actor_lr=1, entropy_bonus=1
    )
    agent.actor.rows.data[:, 0] = 1
    batch = two_state_batch(tensor([0, 0]))
    batch["reward"] = torch.zeros(2)
    assert agent.update(batch)["entropy"] < agent.update(batch)["entropy"]


def test_epsilon_falls_with_the_transitions_however_they_are_collected():
    agent = DQN(TWO, TWO, network=Table, epsilon_end=0.2, epsilon_steps=100)
    for step, epsilon in [(0, 1.0), (50, 0.6), (10**6, 0.2)]:
        actions, _ = agent.collect(np.zeros(4000, int), step, warmup=False)
        assert actions.mean() == pytest.approx(epsilon / 2, abs=0.025)
    alone = DQN(TWO, TWO, network=Table, epsilon_end=0.2, epsilon_steps=100)
    for _ in range(50):
        alone.act(0)
    assert alone.epsilon == pytest.approx(0.6)


@pytest.mark.parametrize(("double", "value"), [(True, 3), (False, 9)])
def test_dqn_bootstraps_from_its_target_network(double, value):
    agent = DQN(TWO, TWO, network=Table, double=double, gamma=0.5)
    agent.critic.rows.data[:] = tensor([[0.25, 0], [1, 2]])
    agent.target_critic.network.rows[1] = tensor([9.0, 3.0])
    assert agent.td_error(two_state_batch(tensor([0]))).item() == 1 + 0.5 * value - 0.25


def test_the_target_network_is_copied_on_schedule():
    agent = DQN(TWO, TWO, network=Table, target_every=3)
    in_step = []
    for _ in range(6):
        agent.update(two_state_batch(tensor([0, 1])))
        in_step.append(torch.equal(agent.critic.rows, agent.target_critic.network.rows))
    assert in_step == [False, False, True] * 2


def test_differential_dqn_finds_the_reward_rate_and_differential_values():
    agent = DQN(
        TWO, TWO, network=Table, average_reward=True, lr=0.05, reward_rate_lr=0.1, target_every=2
    )
    for _ in range(300):
        agent.update(two_state_batch(tensor([0, 0, 1, 1])))
    assert agent.reward_rate.item() == pytest.approx(2, abs=0.02)
    assert (agent.critic.rows[1] - agent.critic.rows[0]).tolist() == pytest.approx([1, 1], abs=0.05)


def test_average_reward_sac_finds_the_reward_rate_with_its_entropy_bonus():
    agent = SAC(
        TWO,
        FORCE,
        network=SMALL,
        average_reward=True,
        reward_rate_lr=0.2,
        lr=0.02,
        tau=0.2,
        temperature=0.5,
        learn_temperature=False,
    )
    for _ in range(250):
        metrics = agent.update(two_state_batch(torch.linspace(-1, 1, 64)[:, None]))
    assert metrics["temperature"] == 0.5
    # Actions make no difference, so the best policy is uniform, with entropy log 2.
    assert agent.reward_rate.item() == pytest.approx(2 + 0.5 * np.log(2), abs=0.1)


@pytest.mark.parametrize(("target_entropy", "rises"), [(5.0, True), (None, False)])
def test_sacs_temperature_chases_the_target_entropy(target_entropy, rises):
    agent = SAC(TWO, FORCE, network=SMALL, target_entropy=target_entropy)
    agent.update(two_state_batch(torch.zeros(32, 1)))
    assert agent.log_temperature.item() == pytest.approx(1e-3 if rises else -1e-3, rel=1e-3)


def test_sac_acts_with_the_distribution_that_it_trains():
    agent = SAC(TWO, FORCE, network=partial(MLP, hidden=[]))
    weight, bias = agent.actor.parameters()
    weight.data[:], bias.data[:] = 0, tensor([0.5, -1.0])
    actions, _ = agent.collect(np.zeros(2000, int), 0, warmup=False)
    assert stats.kstest(np.arctanh(actions[:, 0]), "norm", (0.5, np.exp(-1))).pvalue > 0.01
    assert agent.eval().act(0) == pytest.approx(np.tanh(0.5))


def test_td3_delays_its_actor_and_both_targets():
    agent = TD3(TWO, FORCE, network=SMALL, policy_delay=3)
    slow = ["actor", "target_actor", "target_critic"]
    for update in range(1, 7):
        before = agent.get_state()["weights"]
        agent.update(two_state_batch(torch.zeros(4, 1)))
        after = agent.state_dict()
        moved = {key.split(".")[0] for key in after if not torch.equal(after[key], before[key])}
        assert moved == {"critic", *(slow if update % 3 == 0 else [])}


def test_a_dqn_variant_overrides_one_method():
    class MeanDQN(DQN):
        def next_value(self, next_obs):
            return self.q_values(next_obs, target=True).mean(1)

    class Stubborn(DQN):
        def act(self, obs):
            return 1

    agent = MeanDQN(TWO, TWO, network=Table, gamma=0.5)
    agent.target_critic.network.rows[1] = tensor([9.0, 3.0])
    assert agent.update(two_state_batch(tensor([0])))["td_error"].item() == 1 + 0.5 * 6
    assert Stubborn(TWO, TWO).collect(np.zeros(20, int), 0, warmup=False)[0].tolist() == [1] * 20
