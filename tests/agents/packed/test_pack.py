"""A member of a pack learns as it would alone, whoever else is there."""

import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from torch.testing import assert_close
from torch.utils._pytree import tree_map

from rbtorch import TorchReplayBuffer
from rbtorch.agents import CNN, DQN, MLP, QRDQN, SAC, TD3, LinearActorCritic, NeuralActorCritic
from rbtorch.agents.packed.pack import AgentPack
from rbtorch.agents.packed.rules import why_not_packed

VECTOR, CHOICE = spaces.Box(-1, 1, (3,)), spaces.Discrete(5, start=2)
FORCE = spaces.Box(0, 5, (5,))
NESTED = spaces.Dict(cell=CHOICE, rest=spaces.Tuple([VECTOR, spaces.Box(0, 255, (2, 2), np.uint8)]))
SMALL, WIDE = partial(MLP, hidden=[16, 12]), partial(MLP, hidden=[132], activation="silu")
NORMALISED = partial(SMALL, layer_norm=True)
ROWS = 10


class Mellowmax(DQN):
    packable, omega = True, 3.0

    def next_value(self, next_obs):
        q = self.q_values(next_obs, target=True)
        return ((self.omega * q).logsumexp(1) - math.log(q.shape[1])) / self.omega


class Checked(SAC):
    """It raises on NaN, as torch.distributions does."""

    packable = True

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
    "simba": partial(
        SAC, VECTOR, FORCE, network=NORMALISED, weight_decay=1.0, critics=3, reset_every=4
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


def attempt(function, *arguments):
    try:
        return function(*arguments)
    except Exception as error:
        return error


def run(jobs, until, pack=None, spoil=None):
    """Step the jobs in a pack. Those that are ahead finish first, and rest."""
    pack = pack or AgentPack([job.agent for job in jobs])
    pack.follow_members()
    while going := [job for job in jobs if job.step < until]:
        given = [job.inputs() for job in going]
        if spoil:
            spoil(given)
        warm, batches, acted = {}, {}, {}
        for job, (obs, step, warmup, batch) in zip(going, given, strict=True):
            job.agent.steps, batches[job.agent] = step, batch
            if warmup:
                acted[job.agent] = job.agent.collect(obs, step, warmup)[0]
            else:
                warm[job.agent] = tree_map(torch.from_numpy, obs)
        for agent, answer in pack.select_actions(warm).items():
            acted[agent] = attempt(lambda answer=answer: answer()[0].numpy())
        answers = pack.update(batches)
        for job in going:
            job.results.append((acted[job.agent], attempt(answers[job.agent], batches[job.agent])))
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
    pack = AgentPack([job.agent for job, _ in resumed])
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
    pack = AgentPack([job.agent for job in jobs])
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

    agents = [Stubborn(VECTOR, CHOICE, seed=seed) for seed in range(2)]
    assert AgentPack(agents).select_actions(dict.fromkeys(agents, torch.zeros(1, 3))) == {}


def variant(**methods):
    return type("Variant", (DQN,), methods)(VECTOR, CHOICE, network=SMALL)


def changed(change):
    agent = AGENTS["dqn"]()
    change(agent)
    return agent


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: LinearActorCritic(CHOICE, CHOICE), "LinearActorCritic does not declare"),
        (lambda: NeuralActorCritic(VECTOR, CHOICE), "NeuralActorCritic does not declare"),
        (lambda: DQN(spaces.Box(0, 1, (1, 36, 36)), CHOICE, network=CNN), "critic is not an MLP"),
        (lambda: DQN(VECTOR, CHOICE, network=partial(MLP, dropout=0.1)), "has dropout"),
        (lambda: variant(), "Variant does not declare packable"),
        (lambda: variant(packable=True, update=lambda self, batch: {}), "overrides update"),
        (lambda: changed(lambda a: a.critic.register_forward_hook(print)), "hooks"),
        (lambda: changed(lambda a: a.critic.requires_grad_(False)), "frozen"),
    ],
)
def test_an_agent_that_cannot_be_packed_says_why(build, reason):
    assert reason in why_not_packed(build())


def test_shared_code_cannot_read_what_belongs_to_one_member():
    agents = [variant(packable=True, next_value=lambda self, _: self.updates) for _ in range(2)]
    batch = Job("dqn", 0).inputs()[-1]
    for answer in AgentPack(agents).update(dict.fromkeys(agents, batch)).values():
        with pytest.raises(AttributeError, match="updates"):
            answer(batch)
