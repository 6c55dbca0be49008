"""`greedy`: the evaluation action in tensor arithmetic, which `torch.export` takes."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from torch.utils._pytree import tree_map

from rbtorch.agents import CNN, DQN, QRDQN, SAC, TD3, CrossQ, LinearActorCritic, NeuralActorCritic

FLAT = spaces.Box(-3, 3, (3,))
NESTED = spaces.Dict(
    at=FLAT, cell=spaces.Discrete(4, start=2), more=spaces.Tuple([spaces.MultiDiscrete([2, 3])])
)
IMAGE = spaces.Box(0, 255, (6, 6, 3), np.uint8)
CHOICE = spaces.Discrete(5, start=-2)
GRID = spaces.Box(np.array([[0.0, -4], [1, 2]]), np.array([[1.0, 9], [1, 3]]), dtype=np.float64)
SMALL_CNN = partial(CNN, channels=[2], kernels=[3], strides=[1], hidden=[4])


class Greedy(torch.nn.Module):
    def __init__(self, agent):
        super().__init__()
        self.agent = agent

    def forward(self, obs):
        return self.agent.greedy(obs)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DQN(NESTED, CHOICE, dueling=True),
        lambda: QRDQN(FLAT, spaces.MultiDiscrete([3, 4], np.int32, start=[-1, 2])),
        lambda: CrossQ(FLAT, FLAT),
        lambda: SAC(FLAT, GRID),
        lambda: TD3(IMAGE, FLAT, network=SMALL_CNN),
        lambda: NeuralActorCritic(spaces.Discrete(9), CHOICE),
        lambda: NeuralActorCritic(FLAT, FLAT),
        lambda: LinearActorCritic(FLAT, CHOICE),
        lambda: LinearActorCritic(spaces.Discrete(9), CHOICE),
    ],
)
def test_the_exported_policy_acts_as_the_agent_on_a_batch_of_any_size(make):
    agent = make().eval()
    generator = torch.Generator().manual_seed(0)
    for parameter in agent.parameters():
        parameter.data.normal_(0, 0.2, generator=generator)

    def observations(count):
        space = batch_space(agent.observation_space, count)
        space.seed(count)
        obs = space.sample()
        return tree_map(torch.from_numpy, obs), list(iterate(space, obs))

    example, _ = observations(2)
    rows = torch.export.Dim("rows")
    shapes = (tree_map(lambda _: {0: rows}, example),)
    exported = torch.export.export(Greedy(agent), (example,), dynamic_shapes=shapes).module()
    for count in (1, 11):
        batch, singles = observations(count)
        wanted = np.array([agent.act(each) for each in singles])
        for policy in (agent.greedy, exported):
            found = policy(batch).detach().numpy()
            assert found.dtype == agent.action_space.dtype
            assert found.shape == wanted.shape
            np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_a_subclass_that_acts_in_its_own_way_has_no_greedy_action_until_it_gives_one():
    class Contrary(DQN):
        def choose(self, obs):
            return self.q_values(obs).argmin(1).numpy()

    with pytest.raises(NotImplementedError, match="Contrary has no greedy"):
        Contrary(FLAT, CHOICE).greedy(torch.zeros(1, 3))
