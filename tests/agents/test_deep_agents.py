"""What every deep agent promises, checked through a real buffer."""

import copy
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from torch import nn
from torch.testing import assert_close

from rbtorch import TorchReplayBuffer
from rbtorch._state import load_state, save_state
from rbtorch.agents import CNN, DQN, MLP, QRDQN, SAC, TD3, CrossQ, Encoder, NeuralActorCritic
from rbtorch.replay import Batch

VECTOR = spaces.Box(-1, 1, (3,))
CHOICE = spaces.Discrete(3, start=2)
FORCE = spaces.Box(np.array([[0.0, -3.0]]), np.array([[5.0, 1.0]]), dtype=np.float64)
NESTED = spaces.Tuple(
    [
        spaces.Dict(view=spaces.Box(0, 255, (4, 4, 2), np.uint8), cell=CHOICE),
        spaces.Box(-1, 1, (2,), np.float64),
    ]
)
SMALL = partial(MLP, hidden=[16])
NORMALISED = partial(SMALL, batch_norm=True, renorm_after=6)
AGENTS = {
    "dqn": (DQN, CHOICE, {"target_every": 3, "epsilon_steps": 20, "lr_half_life": 5}),
    "differential dqn": (DQN, CHOICE, {"average_reward": True, "dueling": True, "double": False}),
    "qr-dqn": (QRDQN, CHOICE, {"quantiles": 3, "dueling": True, "target_every": 3}),
    "sac": (SAC, FORCE, {}),
    "rvi-sac": (SAC, FORCE, {"average_reward": True}),
    "crossq": (CrossQ, FORCE, {"network": NORMALISED, "policy_delay": 2}),
    "td3": (TD3, FORCE, {}),
    "softmax ac": (NeuralActorCritic, CHOICE, {"average_reward": True, "actor_bound": 0.4}),
    "gaussian ac": (NeuralActorCritic, FORCE, {"tau": 0.5}),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:average_reward is for tasks that never end", "ignore:CrossQ's critics have no batch"
)
every_agent = pytest.mark.parametrize("name", AGENTS)


def make(name, observations=VECTOR, actions=None, **options):
    kind, usual_actions, usual = AGENTS[name]
    return kind(observations, actions or usual_actions, **{"network": SMALL, **usual, **options})


def observations(agent, count, seed):
    space = batch_space(agent.observation_space, count)
    space.seed(seed)
    return space.sample()


def experience(agent, seed=0, warmup=False):
    """A batch of 8 rows on random observations, with the agent's own actions."""
    obs = observations(agent, 8, seed)
    actions, extras = agent.collect(obs, agent.steps + 8, warmup)
    assert all(agent.action_space.contains(action) for action in actions)
    buffer = TorchReplayBuffer(8)
    buffer.extend(
        obs=obs,
        action=actions,
        reward=np.linspace(-1, 2, 8),
        next_obs=observations(agent, 8, seed + 1000),
        terminated=np.arange(8) % 4 == 0,
        truncated=np.arange(8) % 2 == 0,
        **extras,
    )
    return buffer.get(np.arange(8))


def train(agent, seeds):
    return [agent.update(experience(agent, seed)) for seed in seeds]


def assert_same_state(first, second):
    first, second = first.get_state(), second.get_state()
    assert first.pop("rng") == second.pop("rng")
    assert_close(first, second, rtol=0, atol=0)


@every_agent
@pytest.mark.parametrize("network", [SMALL, partial(MLP, hidden=[130])], ids=["narrow", "wide"])
def test_a_saved_state_continues_bit_for_bit(name, network, tmp_path):
    agent, resumed = make(name, network=network), make(name, network=network, seed=99)
    train(agent, range(5))
    snapshot = agent.get_state()
    train(agent, range(5, 10))
    save_state(tmp_path / "state", snapshot, kind="checkpoint")
    resumed.set_state(load_state(tmp_path / "state", kind="checkpoint"))
    train(resumed, range(5, 10))
    assert_same_state(agent, resumed)


@every_agent
def test_a_deep_copy_learns_on_its_own(name):
    agent = make(name)
    clone = copy.deepcopy(agent)
    train(clone, range(4))
    assert_same_state(agent, make(name))
    train(agent, range(4))
    assert_same_state(agent, clone)


@every_agent
def test_only_the_seed_matters_and_global_streams_are_left_alone(name):
    torch.manual_seed(1)
    first = make(name, seed=0)
    train(first, range(2))
    assert torch.equal(torch.get_rng_state(), torch.manual_seed(1).get_state())
    torch.manual_seed(2)
    second = make(name, seed=0)
    train(second, range(2))
    assert_same_state(first, second)
    weights = [[*make(name, seed=seed).critic.parameters()][-1] for seed in (0, 1)]
    assert not torch.equal(*weights)


@every_agent
def test_diagnostics_and_evaluation_change_nothing(name):
    agent = make(name)
    batch = experience(agent)
    untouched = copy.deepcopy(agent)
    errors = agent.td_error(batch)
    with torch.no_grad():
        gradient = agent.gradient(batch)
    obs = observations(agent, 1, 0)[0]
    with agent.evaluating(seed=5):
        assert len({np.asarray(agent.act(obs)).tobytes() for _ in range(10)}) == 1
    assert_same_state(agent, untouched)
    assert agent.training
    assert errors.shape == (8,) and torch.equal(errors, agent.td_error(batch))
    agent.eval().critic_loss(batch)[0].backward()
    assert_close(gradient, torch.cat([each.grad.flatten() for each in agent.critic.parameters()]))


@every_agent
def test_termination_stops_the_bootstrap_and_truncation_does_not(name):
    agent = make(name)
    batch = experience(agent)
    before = agent.td_error(batch)
    batch["next_obs"] = -batch["next_obs"]
    assert torch.equal(agent.td_error(batch) == before, batch["terminated"])


@every_agent
def test_n_step_windows_use_their_own_discount_and_length(name):
    agent = make(name)
    batch = experience(agent)
    batch["terminated"] = torch.zeros(8, dtype=torch.bool)

    def errors(discount):
        batch["discount"] = discount * torch.ones(8)
        return agent.td_error(batch)

    one_step = agent.td_error(batch)
    assert_close(errors(agent.gamma), one_step)
    discounts = torch.linspace(0, 1, 8)
    assert_close(errors(discounts), errors(0).lerp(errors(1), discounts))
    assert not torch.allclose(errors(0), errors(1))
    if agent.average_reward:
        agent.reward_rate.fill_(0.5)
        batch.steps = torch.arange(1, 9)
        assert_close(errors(1), one_step - 0.5 * batch.steps)


# In CrossQ it still counts towards the statistics of its batch.
@pytest.mark.parametrize("name", [name for name in AGENTS if name != "crossq"])
def test_a_row_of_weight_zero_teaches_nothing(name):
    def trained(weight, disturb):
        agent = make(name)
        for seed in range(2):
            batch = experience(agent, seed)
            batch.weights = torch.tensor([1, 0.5, 1, weight, 1, 1, 0.2, 1])
            for field in ("obs", "reward", "next_obs"):
                batch[field][3] += disturb
            agent.update(batch)
        return agent

    assert_same_state(trained(0, disturb=0), trained(0, disturb=1))
    with pytest.raises(AssertionError):
        assert_same_state(trained(1, disturb=0), trained(1, disturb=1))


@every_agent
def test_an_update_returns_detached_scalars_and_a_td_error_for_each_row(name):
    for metrics in train(make(name), range(2)):
        assert not any(value.requires_grad for value in metrics.values())
        assert metrics.pop("td_error").shape == (8,)
        assert all(value.shape == () and value.isfinite() for value in metrics.values())


@every_agent
@pytest.mark.parametrize(
    "network", [SMALL, partial(CNN, channels=[8], kernels=[3], strides=[1], hidden=[8])]
)
def test_nested_observations_reach_every_weight(name, network):
    agent = make(name, NESTED, network=network)
    before = agent.get_state()["weights"]
    for warmup in (True, False):
        agent.update(experience(agent, warmup=warmup))
    for key, value in agent.named_parameters():
        assert not value.requires_grad or not torch.equal(value, before[key]), key
    (obs,) = iterate(batch_space(NESTED, 1), observations(agent, 1, 0))
    assert agent.action_space.contains(agent.act(obs))


@pytest.mark.parametrize("name", ["sac", "td3", "gaussian ac"])
def test_the_scale_of_the_action_bounds_makes_no_difference(name):
    small, large = (make(name, actions=spaces.Box(0, high, (2,))) for high in (5, 500))
    for seed in range(6):
        batches = [experience(agent, seed, warmup=seed < 3) for agent in (small, large)]
        assert_close(100 * batches[0]["action"], batches[1]["action"], rtol=1e-4, atol=1e-2)
        small.update(batches[0])
        large.update(batches[1])
    assert_close(small.state_dict(), large.state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["sac", "td3", "gaussian ac"])
def test_an_action_dimension_with_equal_bounds_stays_finite(name):
    actions = spaces.Box(np.float32([0, 2]), np.float32([1, 2]))
    assert train(make(name, actions=actions), range(3))[-1]["td_error"].isfinite().all()


@every_agent
def test_warm_up_is_uniform_over_the_action_space(name):
    agent = make(name)
    actions, _ = agent.collect(np.zeros((3000, 3), np.float32), 0, warmup=True)
    if agent.action_space is CHOICE:
        assert np.bincount(actions) / 3000 == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3], abs=0.03)
    else:
        quartiles = np.quantile(actions[:, 0], [0.25, 0.75], axis=0)
        assert quartiles == pytest.approx(np.array([[1.25, -2], [3.75, 0]]), abs=0.12)


@every_agent
def test_each_finds_the_best_action_of_a_bandit(name):
    rates = {"actor_lr": 0.003, "critic_lr": 0.01, "actor_bound": None}
    agent = make(name, network=MLP, **(rates if name.endswith(" ac") else {"lr": 0.003}))
    obs = np.zeros((32, 3), np.float32)
    best = 3 if agent.action_space is CHOICE else np.array([4.0, -2.0])
    for step in range(500 if name == "td3" else 200):
        actions, extras = agent.collect(obs, step, warmup=step % 2 == 0)
        reward = -np.square(actions - best).reshape(32, -1).sum(1)
        rows = {"obs": obs, "action": actions, "reward": reward, "next_obs": obs, **extras}
        rows["terminated"] = np.ones(32, bool)
        agent.update(Batch({key: torch.from_numpy(value) for key, value in rows.items()}))
    assert agent.eval().act(obs[0]).squeeze() == pytest.approx(best, abs=0.5)


@pytest.mark.parametrize("name", ["differential dqn", "rvi-sac", "crossq", "td3", "softmax ac"])
def test_learn_traces_as_one_graph_with_the_same_result(name, monkeypatch):
    # Generating C++ takes a minute, so this stops at the graph that it would be made from.
    trace = torch.compile
    monkeypatch.setattr("torch._inductor.cpp_builder.get_cpp_compiler", lambda: "unused")
    monkeypatch.setattr(torch, "compile", lambda f, **_: trace(f, backend="eager", fullgraph=True))
    eager, compiled = make(name), make(name, torch_compile=True)
    # In front of batch normalisation a gradient can be rounding alone, which Adam blows up.
    tolerance = {"rtol": 1e-4, "atol": 3e-3 if name == "crossq" else 1e-5}
    with torch._dynamo.config.patch(recompile_limit=2):  # TD3 has two kinds of update
        assert_close(train(compiled, range(2)), train(eager, range(2)), rtol=1e-4, atol=1e-5)
        assert_close(train(compiled, range(2, 4)), train(eager, range(2, 4)), **tolerance)
    assert_close(compiled.state_dict(), eager.state_dict(), **tolerance)


def test_compiling_without_a_compiler_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torch._inductor.config.cpp.cxx", ("no-such-compiler",))
    with pytest.raises(ValueError, match=r"needs a C\+\+ compiler"):
        make("dqn", torch_compile=True)


class OwnNetwork(nn.Sequential):
    def __init__(self, space, outputs, *more):
        encoder = Encoder(space)
        super().__init__(encoder, nn.Linear(encoder.size, outputs), *more)


@every_agent
def test_a_users_network_trains_reproducibly(name):
    first, second = make(name, network=OwnNetwork), make(name, network=OwnNetwork)
    train(first, range(2))
    assert not torch.equal(next(first.critic.parameters()), next(second.critic.parameters()))
    train(second, range(2))
    assert_same_state(first, second)


def with_torchs_layers(space, outputs):
    layers = nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, outputs)
    return OwnNetwork(space, 8, *layers)


NOISY = {"own": with_torchs_layers, "mlp": partial(NORMALISED, dropout=0.5, layer_norm=True)}


@every_agent
@pytest.mark.parametrize("network", NOISY.values(), ids=NOISY)
def test_dropout_and_statistics_belong_to_updates_alone(name, network):
    agent = make(name, network=network)
    train(agent, range(3))
    resumed = make(name, network=network, seed=9)
    resumed.set_state(agent.get_state())
    stream, weights = torch.get_rng_state(), agent.get_state()["weights"]

    batch, obs = experience(agent), observations(agent, 1, 0)
    experience(resumed)
    assert np.array_equal(agent.act(obs[0]), resumed.act(obs[0]))
    measured = agent.td_error(batch), agent.gradient(batch), agent.greedy(batch["obs"])
    with agent.evaluating(seed=0):
        assert_close(measured[0], agent.critic_loss(batch)[1])
        assert_close(measured[1:], (agent.gradient(batch), agent.greedy(batch["obs"])))
    assert_close(agent.state_dict(), weights, rtol=0, atol=0)

    results = [train(each, range(3, 5)) for each in (agent, resumed)]
    assert_close(*results, rtol=0, atol=0)
    assert_same_state(agent, resumed)
    assert torch.equal(torch.get_rng_state(), stream)


@pytest.mark.parametrize("name", ["dqn", "sac", "td3", "gaussian ac"])
def test_an_update_drops_out_and_counts_only_the_pass_that_it_trains(name):
    agent = make(name, network=with_torchs_layers, tau=0.5)
    batch = experience(agent)
    before = agent.td_error(batch)
    agent.critic_optimiser.lr = 0
    if name == "dqn":
        assert not torch.allclose(agent.update(batch)["td_error"], before)
    train(agent, range(6 - agent.updates))
    for key, count in agent.state_dict().items():
        if key.endswith("num_batches_tracked"):
            assert count == (3 if name == "td3" and "actor" in key else 6), key


def test_the_target_critics_of_droq_drop_out_while_it_learns():
    agent = make("sac", critic_options={"dropout": 0.5, "layer_norm": True, "hidden": [9, 7]})
    obs, noise = torch.ones(4, 3), torch.zeros(4, 2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert len(set(agent.next_value(obs, noise).tolist())) > 1
    norms = [each for each in agent.modules() if isinstance(each, nn.LayerNorm)]
    assert [each.normalized_shape for each in norms] == 4 * [(9,), (7,)]
    assert [each.weight.shape for each in agent.actor.layers[::2]] == [(16, 3), (4, 16)]


def test_a_noisy_layer_explores_while_acting_but_is_measured_without_noise():
    class Noisy(nn.Module):
        def forward(self, x):
            return x + 100 * torch.randn_like(x) if self.training else x

    agent = make("dqn", network=lambda *given: OwnNetwork(*given, Noisy()), epsilon_start=0)
    agent.epsilon_end = 0
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert len({agent.act(np.zeros(3)) for _ in range(10)}) > 1
    batch = experience(agent)
    assert torch.equal(agent.td_error(batch), agent.td_error(batch))


@every_agent
def test_only_an_average_reward_agent_warns_of_termination_and_only_once(name, recwarn):
    agent = make(name)
    endless = experience(agent)
    endless["terminated"] = torch.zeros(8, dtype=torch.bool)
    agent.update(endless)
    assert not recwarn
    warnings.simplefilter("always")
    train(agent, range(2))
    assert ["env.continuing" in str(each.message) for each in recwarn] == agent.average_reward * [
        True
    ]


def test_read_only_flipped_and_plain_observations_are_accepted():
    agent = make("sac").eval()
    obs = np.float32([0.5, 0.25, -1])[::-1]
    obs.flags.writeable = False
    for same in ([-1, 0.25, 0.5], torch.tensor([-1, 0.25, 0.5])):
        assert np.array_equal(agent.act(obs), agent.act(same))
    with pytest.raises(ValueError, match=r"shape \(2, 3\) does not fit"):
        agent.act(np.zeros((2, 3)))


def test_a_diverged_policy_is_named_before_its_action_reaches_the_environment():
    agent = make("td3")
    nn.init.constant_(next(agent.actor.parameters()), np.nan)
    with pytest.raises(FloatingPointError, match="action is NaN"):
        agent.act(np.ones(3))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sac", {"actions": CHOICE}, "SAC needs a Box"),
        ("td3", {"actions": spaces.Box(-np.inf, 1, (1,))}, "finite action bounds"),
        ("td3", {"actions": spaces.Box(0, 5, (1,), int)}, "of floats"),
        ("dqn", {"actions": FORCE}, "DQN needs a Discrete"),
        ("softmax ac", {"actions": spaces.MultiBinary(2)}, "Discrete or Box"),
        ("dqn", {"observations": spaces.Sequence(VECTOR)}, "not supported"),
        ("dqn", {"actions": spaces.MultiDiscrete([11] * 20)}, "each combination"),
        ("qr-dqn", {"quantiles": 0}, "quantiles"),
        ("crossq", {"adam_beta1": 1}, "adam_beta1"),
        ("sac", {"critic_options": [64]}, "critic_options"),
        ("sac", {"critic_options": {"dropout": 1}}, "dropout"),
        ("td3", {"critic_options": {"layer_norm": "flase"}}, "layer_norm"),
        ("dqn", {"gamma": 1.5}, "gamma"),
        ("dqn", {"lr": -1}, "learning rate"),
        ("sac", {"tau": 0}, "tau"),
        ("td3", {"policy_delay": 0}, "policy_delay"),
        ("softmax ac", {"optimiser": "adma"}, "adma"),
        ("dqn", {"double": "flase"}, "double must be true or false"),
        ("sac", {"average_reward": "no"}, "average_reward must be true or false"),
        ("dqn", {"network": lambda space, _: OwnNetwork(space, 1)}, r"expected shape \(2, 3\)"),
        ("dqn", {"network": nn.Linear(3, 3)}, "_partial_"),
    ],
)
def test_bad_settings_are_refused_by_name(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(name, **options)
