"""A member of a pack learns as it would alone, whoever else is there."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from torch import nn
from torch.testing import assert_close

from rbtorch import TorchReplayBuffer
from rbtorch.agents import CNN, DQN, MLP, QRDQN, SAC, TD3, LinearActorCritic, NeuralActorCritic
from rbtorch.agents.packed.pack import AgentPack
from rbtorch.agents.packed.rules import pack_key, why_apart
from rbtorch.agents.packed.trial import why_not_packed

VECTOR, CHOICE = spaces.Box(-1, 1, (3,)), spaces.Discrete(5, start=2)
FORCE = spaces.Box(0, 5, (5,))
NESTED = spaces.Dict(cell=CHOICE, rest=spaces.Tuple([VECTOR, spaces.Box(0, 255, (2, 2), np.uint8)]))
SMALL, WIDE = partial(MLP, hidden=[16, 12]), partial(MLP, hidden=[132], activation="silu")
ROWS = 10


class Mellowmax(DQN):
    omega = 3.0

    def next_value(self, next_obs):
        q = self.q_values(next_obs, target=True)
        return ((self.omega * q).logsumexp(1) - math.log(q.shape[1])) / self.omega


class Checked(SAC):
    """It raises on NaN, as torch.distributions does."""

    def policy(self, obs):
        mean, log_std = super().policy(obs)
        if mean.isnan().any():
            raise ValueError("the mean is NaN")
        return mean, log_std


AGENTS = {
    "dqn": partial(DQN, VECTOR, CHOICE, network=SMALL),
    "differential dqn": partial(
        DQN, NESTED, CHOICE, network=WIDE, average_reward=True, dueling=True
    ),
    "qr-dqn": partial(QRDQN, VECTOR, spaces.MultiDiscrete([2, 3]), network=SMALL, quantiles=5),
    "mellowmax": partial(Mellowmax, VECTOR, CHOICE, network=SMALL, huber=None, tau=0.5),
    "sac": partial(Checked, VECTOR, FORCE, network=SMALL, tau=0.2),
    "rvi-sac": partial(
        SAC, NESTED, FORCE, network=WIDE, average_reward=True, learn_temperature=False
    ),
    "td3": partial(TD3, VECTOR, FORCE, network=SMALL, tau=0.2),
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:average_reward is for tasks", "ignore:in .* steps the obs"
)
every_agent = pytest.mark.parametrize("name", AGENTS)


class Job:
    """An agent with its data. Its settings follow from its seed, and neighbours share some."""

    def __init__(self, name, seed):
        kind = AGENTS[name]
        own = {"lr": 0.003 * (1 + seed // 2), "lr_half_life": 3 if seed == 2 else None}
        if issubclass(kind.func, DQN):
            own |= {"target_every": 2 + seed, "epsilon_steps": 5 + seed}
            own |= {"max_grad_norm": [0.05, None, 10][seed % 3]}
        elif kind.func is TD3:
            own |= {"policy_delay": 2 + seed % 2, "target_noise": 0.1 * seed}
        else:
            own |= {"temperature": 1 / (1 + seed)}
        self.agent, self.seed, self.step = kind(seed=seed, **own), seed, 0
        space, rng = batch_space(self.agent.observation_space, 30), np.random.default_rng(seed)
        space.seed(seed)
        self.buffer = TorchReplayBuffer(30, n_step=3 if seed % 2 else None, gamma=self.agent.gamma)
        obs, next_obs = space.sample(), space.sample()
        action = self.agent.collect(obs, 0, warmup=True)[0]
        flags = {"terminated": rng.random(30) < 0.2, "truncated": np.zeros(30, bool)}
        self.buffer.extend(
            obs=obs, action=action, reward=rng.normal(size=30), next_obs=next_obs, **flags
        )
        self.envs = batch_space(self.agent.observation_space, 2 if seed == 3 else 1)
        self.envs.seed(seed)
        self.results = []

    def inputs(self):
        """Arguments of `collect`, and a batch: the first is short, and some have weights."""
        rng = np.random.default_rng([self.seed, self.step])
        batch = self.buffer.get(rng.integers(27, size=ROWS if self.step else 4))
        if self.seed % 3 == 0:
            batch.weights = torch.from_numpy(rng.random(len(batch.ids), np.float32))
        self.step += 1
        return self.envs.sample(), self.step, self.step == 1, batch

    def step_alone(self):
        *to_collect, batch = self.inputs()
        self.results.append((self.agent.collect(*to_collect)[0], self.agent.update(batch)))


def run(jobs, until, pack=None, spoil=None):
    """Step the jobs in a pack. Those that are ahead finish first, and rest."""
    pack = pack or AgentPack([job.agent for job in jobs], ROWS)
    while any(job.step < until for job in jobs):
        given = [job.inputs() if job.step < until else [None] * 4 for job in jobs]
        if spoil:
            spoil(given)
        *to_collect, batches = zip(*given, strict=True)
        for job, acted, learnt in zip(
            jobs, pack.collect(*to_collect), pack.update(batches), strict=True
        ):
            if acted is not None:
                job.results.append((acted if isinstance(acted, Exception) else acted[0], learnt))
    return jobs


def assert_same(first, second, tolerance=0.0):
    states = [job.agent.get_state() for job in (first, second)]
    assert states[0].pop("rng") == states[1].pop("rng")
    assert_close(*states, rtol=tolerance, atol=tolerance)
    for (action, metrics), (other_action, others) in zip(
        first.results, second.results, strict=True
    ):
        assert_close(action, other_action, rtol=tolerance, atol=tolerance)
        metrics, others = ({k: torch.as_tensor(v) for k, v in m.items()} for m in (metrics, others))
        assert_close(metrics, others, rtol=tolerance, atol=tolerance)


@every_agent
def test_each_member_acts_and_learns_as_it_does_alone(name):
    for packed in run([Job(name, seed) for seed in range(4)], 7):
        alone = Job(name, packed.seed)
        for _ in range(7):
            alone.step_alone()
        assert_same(packed, alone, tolerance=1e-4)


@every_agent
def test_a_member_ends_bit_for_bit_the_same_in_any_pack_and_across_a_resume(name):
    unbroken = run([Job(name, seed) for seed in range(5)], 7)
    resumed = []
    for seed, stop in [(4, 2), (1, 5), (0, 3)]:
        [job] = run([Job(name, seed)], stop)
        state, job.agent = job.agent.get_state(), Job(name, seed).agent
        resumed.append((job, state))
    pack = AgentPack([job.agent for job, _ in resumed], ROWS)
    for job, state in resumed:
        job.agent.set_state(state)
    for job in run([job for job, _ in resumed], 7, pack):
        assert_same(job, unbroken[job.seed])


@pytest.mark.parametrize("name", ["dqn", "sac", "td3"])
@pytest.mark.parametrize("fault", ["nan", "raises"])
def test_a_member_that_fails_affects_no_other(name, fault):
    def spoil(given):
        obs, step, warmup, batch = given[1]
        if step > 2 and fault == "nan":
            batch["obs"][0] = batch["reward"][0] = math.nan
        elif step > 2:
            batch["action"] = torch.full((ROWS, 2), 99)
            given[1] = obs[:, :2], step, warmup, batch

    jobs = run([Job(name, seed) for seed in range(3)], 5, spoil=spoil)
    failed = jobs.pop(1)
    if fault == "raises":
        assert all("shape" in str(error) for error in failed.results[-1])
    elif name == "sac":
        assert str(failed.results[-1][1]) == "the mean is NaN"
    else:
        assert math.isnan(failed.results[-1][1]["critic_loss"])
    for job, unharmed in zip(run(jobs, 7), run([Job(name, 0), Job(name, 2)], 7), strict=True):
        assert_same(job, unharmed)


@pytest.mark.parametrize("name", ["differential dqn", "sac", "td3"])
def test_a_member_stays_an_ordinary_agent(name):
    jobs = [Job(name, seed) for seed in range(2)]
    pack = AgentPack([job.agent for job in jobs], ROWS)
    member, _ = run(jobs, 3, pack)
    alone = copy.copy(member)
    alone.agent, alone.envs, alone.results = copy.deepcopy(
        (member.agent, member.envs, member.results)
    )
    batch = member.buffer.get(np.arange(17))
    for method in ("td_error", "gradient"):
        assert torch.equal(*(getattr(job.agent, method)(batch) for job in (member, alone)))
    assert all(t.untyped_storage().nbytes() == t.nbytes for t in member.agent.state_dict().values())
    for job in (member, alone):
        job.step_alone()
    assert_same(member, alone)

    run(jobs, 5, pack), alone.step_alone()
    for job in (member, alone):
        job.agent.load_state_dict(Job(name, 7).agent.state_dict(), assign=True)
    run(jobs, 6, pack), alone.step_alone()
    assert_same(member, alone, tolerance=1e-4)


def test_a_subclass_may_choose_its_actions_in_its_own_way():
    class Stubborn(DQN):
        def choose(self, obs):
            return np.full(len(obs), self.steps)

    pack = AgentPack([Stubborn(VECTOR, CHOICE, seed=seed) for seed in range(2)], ROWS)
    results = pack.collect([np.zeros((1, 3))] * 2, [0, 1], [False] * 2)
    assert [action.item() for action, _ in results] == [2, 3]


def variant(**methods):
    return type("Variant", (DQN,), methods)(VECTOR, CHOICE, network=SMALL)


def with_value(change):
    return variant(next_value=lambda self, obs: change(self, DQN.next_value(self, obs)))


def changed(change):
    agent = AGENTS["dqn"]()
    change(agent)
    return agent


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: LinearActorCritic(CHOICE, CHOICE), "not LinearActorCritic"),
        (lambda: NeuralActorCritic(VECTOR, CHOICE), "not NeuralActorCritic"),
        (lambda: DQN(spaces.Box(0, 1, (1, 36, 36)), CHOICE, network=CNN), "critic is not an MLP"),
        (lambda: DQN(VECTOR, CHOICE, network=partial(MLP, dropout=0.1)), "has dropout"),
        (lambda: variant(critic_loss=lambda self, batch: None), "overrides critic_loss"),
        (lambda: with_value(lambda self, v: v - v.mean()), "each row of a batch by itself"),
        (lambda: with_value(lambda self, v: v * self.updates), "no attribute 'updates'"),
        (lambda: with_value(lambda self, v: v + 1e-9 * torch.rand(1)), "global random stream"),
        (lambda: with_value(lambda self, v: v + np.random.rand()), "global random stream"),
        (lambda: with_value(lambda self, v: setattr(self, "tau", 0.5) or v), "own attributes"),
        (lambda: changed(lambda a: a.critic.register_forward_hook(print)), "hooks"),
        (lambda: changed(lambda a: a.critic.requires_grad_(False)), "frozen"),
        (lambda: changed(lambda a: setattr(a, "bonus", nn.Parameter(torch.ones(1)))), "bonus"),
        (lambda: changed(lambda a: setattr(a, "shape", lambda x: x)), "shape, a function"),
    ],
)
def test_an_agent_that_cannot_be_packed_says_why(build, reason):
    agent = build()
    before, stream = agent.get_state(), torch.get_rng_state()
    assert reason in why_not_packed(agent)
    with pytest.raises(ValueError, match=reason):
        AgentPack([agent], ROWS)
    after = agent.get_state()
    assert before.pop("rng") == after.pop("rng") and torch.equal(stream, torch.get_rng_state())
    assert_close(before, after, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (partial(AGENTS["td3"], tau=0.1), "tau: 0.2 and 0.1"),
        (partial(AGENTS["td3"], network=partial(SMALL, activation="tanh")), "in actor: relu"),
        (partial(AGENTS["td3"], network=MLP), r"in actor: .*\(3, 16\).*\(3, 64\)"),
        (partial(TD3, VECTOR, spaces.Box(0, 6, (5,)), network=SMALL, tau=0.2), "action_space"),
        (AGENTS["dqn"], "class"),
    ],
)
def test_agents_that_differ_in_a_shared_setting_are_kept_apart(build, reason):
    agent, other = AGENTS["td3"](), build()
    assert pack_key(agent) == pack_key(Job("td3", 3).agent) != pack_key(other)
    assert why_apart(agent, Job("td3", 3).agent) is None
    with pytest.raises(ValueError, match=reason):
        AgentPack([agent, other], ROWS)
