"""What the framework does for an agent of one's own: state, sequences, evaluation and export."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch

from rbtorch import TorchReplayBuffer
from rbtorch.agents import DQN, SAC, Agent, DeepAgent
from rbtorch.training import load_policy, train
from rbtorch.training.config.build import Seeds

COUNTING = "agent=dqn agent._target_=own_agents.Counting env=gym batch_size=4 warmup=20"
CARTPOLE = f"{COUNTING} env.id=CartPole-v1"
PENDULUM = "agent=sac env=gym env.id=Pendulum-v1 agent.network.hidden=[8] batch_size=8 warmup=20"


def stored(folder):
    [file] = (folder / "checkpoint").glob("buffer-*")
    buffer = TorchReplayBuffer.load(file)
    return buffer.stored_rows(np.arange(len(buffer)))


@pytest.mark.parametrize(
    "envs", ["", "env.num_envs=3", "env.num_envs=3 env.autoreset_mode=next_step"]
)
def test_the_state_is_reset_where_an_episode_starts_and_resumes(lab, tmp_path, envs):
    task = f"{COUNTING} env.id=toys:TwoThenThree-v0 {envs}"
    lab.train("whole", f"{task} steps=60")
    rows, _ = stored(tmp_path / "whole")
    assert rows["clock"].tolist() == rows["obs"][:, 0].tolist()  # The task shows its own count.
    lab.train("broken", f"{task} steps=31")
    lab.resume("broken", "steps=60")
    assert stored(tmp_path / "broken")[0]["clock"].tolist() == rows["clock"].tolist()
    assert lab.weights("broken") == lab.weights("whole")


def test_each_evaluation_episode_has_a_state_of_its_own(lab):
    summary = lab.train("run", f"{CARTPOLE} steps=30 eval.episodes=23")
    env, expected = gym.make("CartPole-v1"), []
    for episode in range(23):
        env.reset(seed=Seeds.split(0).evaluation + episode)
        expected.append(next(n + 1 for n in range(500) if env.step(int(n >= 3))[2]))
    assert summary["eval_returns"] == expected and len(set(expected)) > 1
    with pytest.raises(TypeError, match="Counting has a memory"):
        load_policy("run").act(np.zeros(4))


def test_an_agent_that_declares_a_sequence_length_gets_sequences_and_priorities(lab):
    sequences = f"{CARTPOLE} steps=60 +agent.sequence_length=5"
    lab.train("run", f"{sequences} sampler=prioritized monitor.enabled=true")
    assert lab.metrics("run")[-1]["agent/axes"] == 2
    with pytest.raises(ValueError, match=r"learns from sequences, so it takes no buffer\.n_step"):
        lab.train("refused", f"{sequences} buffer.n_step=3")


def test_evaluation_changes_nothing_in_an_agent_that_keeps_a_state_on_itself(lab):
    drifting = f"{PENDULUM} agent._target_=own_agents.Drifting steps=60 eval.max_steps=10"
    lab.train("never", f"{drifting} eval.episodes=0")
    lab.train("often", f"{drifting} eval.every=10")
    assert lab.weights("often") == lab.weights("never")


@pytest.mark.parametrize("kind", ["rbtorch.agents.SAC", "own_agents.Doubling"])
def test_every_way_to_act_normalises_once(lab, tmp_path, kind):
    lab.train("run", f"{PENDULUM} agent._target_={kind} steps=60 env.normalize=true")
    policy = load_policy("run")
    rows, _ = stored(tmp_path / "run")
    seen = rows["obs"].astype(np.float64)
    obs = rows["obs"][:5]
    scores = torch.tensor((obs - seen.mean(0)) / seen.std(0)).float()
    expected = 2 * policy.policy(scores)[0].tanh().detach().numpy() / (1 + ("Doubling" in kind))
    tensors = torch.from_numpy(obs)
    exported = torch.export.export(policy, (tensors,), strict=True).module()
    for found in (
        [policy.act(each) for each in obs],
        copy.deepcopy(policy).act(obs),
        policy.collect(obs, 0, False)[0],
        policy.select_actions(tensors, None, explore=False)[0],
        *(way(tensors).detach() for way in (policy.greedy, policy, exported)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_stop_between_two_lines_of_metrics_changes_neither(lab):
    run = "agent=dqn env=gym env.id=CartPole-v1 agent.network.hidden=[8] warmup=50 log_every=100"
    lab.train("whole", f"{run} steps=200")

    def lines(folder):
        return [{k: v for k, v in m.items() if "second" not in k} for m in lab.metrics(folder)]

    stop = lab.config(f"{run} steps=200 checkpoint_every=190")
    with pytest.raises(ZeroDivisionError):
        train(stop, folder="broken", callback=lambda line: 1 / (200 - line["step"]))
    lab.resume("broken")
    assert lines("broken") == lines("whole")


def test_the_released_ways_to_act_end_in_select_actions():
    class Second(Agent):
        def select_actions(self, obs, state=None, explore=True):
            return obs[:, 1].long() + explore, state, {"twice": 2 * obs}

    agent = Second(gym.spaces.Box(0, 5, (2,)), gym.spaces.Discrete(9))
    actions, extras = agent.collect(np.float32([[0, 3]]), 0, False)
    assert (actions.tolist(), extras["twice"].tolist()) == ([4], [[0, 6]])
    assert "twice" in agent.collect(np.float32([[0, 3]]), 0, True)[1]
    assert agent.eval().act([0, 2]) == agent.greedy(torch.tensor([[0.0, 2]])) == 2


def test_an_override_in_a_mixin_rules_select_actions():
    class Stubborn:
        def choose(self, obs):
            return np.full(len(obs), 1 + self.training)

    agent = type("Mixed", (Stubborn, DQN), {})(gym.spaces.Box(0, 5, (2,)), gym.spaces.Discrete(9))
    assert isinstance(agent, DeepAgent)
    for explore in (True, False):
        assert (
            agent.select_actions(torch.zeros(2, 2), None, explore)[0].tolist() == [1 + explore] * 2
        )
    assert agent.training


@pytest.mark.parametrize("field", ["action", "reward"])
def test_a_refused_batch_changes_nothing(field):
    box = gym.spaces.Box(-1, 1, (2,))
    agent, buffer = SAC(box, box), TorchReplayBuffer(4)
    rows = dict.fromkeys(["obs", "action", "next_obs"], np.zeros((4, 2), np.float32))
    rows |= {"reward": np.zeros(4), "terminated": np.zeros(4, bool), field: np.zeros((4, 3))}
    buffer.extend(**rows)
    before = agent.get_state()
    with pytest.raises(ValueError, match="shape"):
        agent.update(buffer.sample(4))
    after = agent.get_state()
    assert after.pop("rng") == before.pop("rng")
    torch.testing.assert_close(after, before, rtol=0, atol=0)


class Native(gym.Env):
    """No replay of its actions repeats an episode, but it offers its state."""

    observation_space, action_space = gym.spaces.Box(-99, 99, (1,)), gym.spaces.Discrete(2)
    inside = None  # Out of reach of its attributes, as in a simulator written in C.

    def __init__(self):
        Native.inside = Native.inside or {}
        Native.inside[id(self)] = np.zeros(1, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.get_state(), {}

    def step(self, action):
        Native.inside[id(self)] += self.np_random.normal() + action - 0.5
        return self.get_state(), 1.0, False, False, {}

    def get_state(self):
        return Native.inside[id(self)].copy()

    def set_state(self, state):
        Native.inside[id(self)] = state.copy()


def test_an_environment_that_offers_its_state_resumes_exactly(lab, caplog):
    def make():
        return gym.wrappers.FrameStackObservation(gym.wrappers.TimeLimit(Native(), 9), 3)

    run = f"{lab.quiet} agent=dqn agent.network.hidden=[8] batch_size=4 warmup=10"
    train(f"{run} steps=50", env=make, folder="whole")
    train(f"{run} steps=22", env=make, folder="broken")
    train("resume=broken steps=31", env=make)
    train("resume=broken steps=50", env=make)
    assert lab.weights("broken") == lab.weights("whole")
    assert "never stopped" not in caplog.text
