import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from rbtorch import theory
from rbtorch.envs import AccessControl, FiniteMDP, Garnet, RiverSwim

TRANSITIONS = [
    [[0.5, 0.0, 0.5], [0.1, 0.9, 0.0]],
    [[0.0, 0.3, 0.7], [1.0, 0.0, 0.0]],
    [[0.2, 0.2, 0.6], [0.0, 1.0, 0.0]],
]
REWARDS = [[1.0, -1.0], [0.25, 0.0], [3.0, 0.1]]


def uniform_policy(mdp):
    return np.full(mdp.rewards.shape, 1 / mdp.rewards.shape[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "kwargs"),
    [
        ("AccessControl", {}),
        ("RiverSwim", {}),
        ("Garnet", {"states": 7, "stay_probability": 0.5}),
        ("FiniteMDP", {"transitions": TRANSITIONS, "rewards": REWARDS}),
    ],
)
def test_registered_environments_pass_gymnasiums_checker(name, kwargs):
    check_env(gym.make(f"rbtorch/{name}-v0", **kwargs).unwrapped)


def test_steps_follow_the_tables():
    env = FiniteMDP(TRANSITIONS, REWARDS, initial_state=2)
    state, _ = env.reset(seed=0)
    assert state == 2
    counts = np.zeros((3, 2, 3))
    for action in np.random.default_rng(1).integers(2, size=12_000):
        next_state, reward, terminated, truncated, _ = env.step(action)
        assert (reward, terminated, truncated) == (REWARDS[state][action], False, False)
        counts[state, action, next_state] += 1
        state = next_state
    expected = counts.sum(axis=2, keepdims=True) * TRANSITIONS
    possible = expected > 0
    assert counts[~possible].sum() == 0
    assert stats.chisquare(counts[possible], expected[possible], ddof=5).pvalue > 0.01


def test_a_restored_state_continues_the_same_path():
    env, other = Garnet(), Garnet()
    env.reset(seed=0)
    env.step(1)
    other.set_state(env.get_state())
    assert [other.step(2) for _ in range(30)] == [env.step(2) for _ in range(30)]


def test_the_tables_cannot_drift_from_the_dynamics():
    transitions = np.array(TRANSITIONS)
    env = FiniteMDP(transitions, REWARDS)
    transitions[0, 0] = 0, 1, 0
    assert env.transitions[0, 0].tolist() == [0.5, 0, 0.5]
    with pytest.raises(ValueError, match="read-only"):
        env.transitions[0, 0, 0] = 1


@pytest.mark.parametrize(
    ("transitions", "rewards", "message"),
    [
        ([[[0.5, 0.5]], [[0.5, 0.4]]], [[0], [0]], r"transitions\[1, 0\] must sum to 1.*0\.9"),
        ([[[1.5, -0.5]], [[0.5, 0.5]]], [[0], [0]], "negative"),
        ([[[1, 0]], [[0, 1]]], [[0], [0]], "no unique stationary distribution.*states 0 and 1"),
        ([[0.5, 0.5], [0.5, 0.5]], [[0], [0]], "transitions must have shape"),
        ([[[1.0]]], [[0, 1]], "rewards must be"),
        ([[[1.0]]], [[np.nan]], "rewards"),
    ],
)
def test_bad_tables_are_refused_by_cause(transitions, rewards, message):
    with pytest.raises(ValueError, match=message):
        FiniteMDP(transitions, rewards)


def test_a_transient_state_is_allowed():
    env = FiniteMDP([[[0, 1]], [[0, 1]]], [[5], [1]])
    env.reset(seed=0)
    assert [env.step(0)[:2] for _ in range(2)] == [(1, 5), (1, 1)]


@pytest.mark.parametrize("action", [-1, 2, 0.5])
def test_an_unknown_action_is_refused(action):
    with pytest.raises(ValueError, match="not in Discrete"):
        RiverSwim().step(action)


def test_the_initial_state_must_exist():
    with pytest.raises(ValueError, match="initial_state is 3"):
        FiniteMDP(TRANSITIONS, REWARDS, initial_state=3)


def test_access_control_and_river_swim_have_their_known_average_rewards():
    queue, river = AccessControl(), RiverSwim()
    tables = queue.transitions, queue.rewards
    assert queue.rewards.shape == (44, 2)
    assert theory.optimal_average_reward(*tables) == pytest.approx(2.747642, abs=1e-6)
    uniform = theory.average_reward(*tables, uniform_policy(queue))
    assert uniform == pytest.approx(1.698242, abs=1e-6)
    best = theory.optimal_average_reward(river.transitions, river.rewards)
    assert best == pytest.approx(0.428622, abs=1e-6)


def test_garnet_is_fixed_by_its_seed_and_always_irreducible():
    assert np.array_equal(Garnet(seed=3).transitions, Garnet(seed=3).transitions)
    assert not np.array_equal(Garnet(seed=3).transitions, Garnet(seed=4).transitions)
    # Most first draws of this size are reducible.
    for seed in range(10):
        mdp = Garnet(12, 1, 2, seed=seed)
        assert ((mdp.transitions > 0).sum(axis=2) == 2).all()
        assert (theory.stationary_distribution(mdp.transitions[:, 0]) > 0).all()


def test_staying_slows_a_garnet_and_keeps_its_average_reward():
    quick, slow = Garnet(), Garnet(stay_probability=0.9)
    policy = uniform_policy(quick)
    assert theory.average_reward(slow.transitions, slow.rewards, policy) == pytest.approx(
        theory.average_reward(quick.transitions, quick.rewards, policy)
    )
    np.testing.assert_allclose(
        theory.differential_values(slow.transitions, slow.rewards, policy),
        10 * theory.differential_values(quick.transitions, quick.rewards, policy),
    )


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"states": 2, "branching": 3}, "branching is 3"),
        ({"states": 20, "actions": 1, "branching": 1}, "all reducible"),
        ({"stay_probability": 1}, "no unique stationary distribution"),
        ({"actions": 0}, "actions must be"),
    ],
)
def test_an_impossible_garnet_is_refused(kwargs, message):
    with pytest.raises(ValueError, match=message):
        Garnet(**kwargs)
