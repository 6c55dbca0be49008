import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from rbtorch.agents import LinearActorCritic

SQUARE = spaces.Box(0, 1, (2,), dtype=np.float64)


def features_of(space, **options):
    return LinearActorCritic(space, spaces.Discrete(2), **options).phi


def test_one_hot_features_leave_out_the_first_state():
    phi = features_of(spaces.Discrete(3, start=4))
    assert phi(torch.tensor([4, 5, 6])).tolist() == [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(("states", "asked", "size"), [(3, 2, 2), (5, None, 4), (44, None, 8)])
def test_random_binary_features_cannot_represent_a_constant(states, asked, size):
    phi = features_of(spaces.Discrete(states), features="random_binary", num_features=asked)
    matrix = phi(torch.arange(states)).numpy()
    assert matrix.shape == (states, size)
    assert set(matrix.ravel()) == {0, 1}
    assert np.linalg.matrix_rank(np.column_stack([matrix, np.ones(states)])) == size + 1


def test_a_matrix_is_used_as_given():
    phi = features_of(spaces.Discrete(3, start=1), features=[[0.5], [2], [0]])
    assert phi(torch.tensor([2, 1])).tolist() == [[2], [0.5]]


def test_a_matrix_that_breaks_assumption_4_gives_a_warning():
    with pytest.warns(UserWarning, match="Assumption 4"):
        features_of(spaces.Discrete(3), features=np.eye(3))


def test_tile_coding_does_without_take_which_mps_lacks(monkeypatch):
    expected = features_of(SQUARE)(torch.zeros(1, 2))
    monkeypatch.setattr(torch.Tensor, "take", None)
    assert (features_of(SQUARE)(torch.zeros(1, 2)) == expected).all()


def test_tiles_on_a_line():
    phi = features_of(spaces.Box(0, 4, (1,)), tilings=2, tiles=2)
    # The first grid has its edges at 2 and 4, and the second at 1 and 3.
    rows = phi(torch.tensor([[-9.0], [0.5], [1.5], [2.5], [3.5], [9.0]]))
    active = [row.nonzero().ravel().tolist() for row in rows]
    assert active == [[0, 3], [0, 3], [0, 4], [1, 4], [1, 5], [2, 5]]


@pytest.mark.parametrize(("limit", "size"), [(None, 8 * 5 * 5), (150, 150)])
def test_near_points_share_more_tiles_than_far_ones(limit, size):
    phi = features_of(SQUARE, tiles=4, num_features=limit)
    points = torch.from_numpy(np.random.default_rng(0).uniform(0, 0.5, (200, 2)))
    shared = [(phi(points) * phi(points + gap)).sum(dim=1).mean() for gap in (0, 0.05, 0.15, 0.5)]
    assert phi(points).shape == (200, size)
    assert shared[0] > 7.5 > shared[1] > shared[2] > 1 > shared[3]


def test_unbounded_components_still_tell_observations_apart():
    phi = features_of(gym.make("CartPole-v1").observation_space)
    rows = phi(torch.tensor([[0, speed, 0, 0] for speed in (-np.inf, -0.5, 0, 0.5, 1e9)]))
    assert len(rows.unique(dim=0)) == 5
    assert (rows.sum(dim=1) == 8).all()


def test_tile_bounds_replace_the_spaces_own():
    points = torch.from_numpy(np.random.default_rng(0).uniform(size=(20, 2)))
    narrowed = features_of(spaces.Box(-np.inf, 9, (2,)), tile_bounds=[[0, 1], [0, 1]])
    assert torch.equal(narrowed(points), features_of(SQUARE)(points))


def test_many_components_fit_in_the_default_size():
    phi = features_of(spaces.Box(-1, 1, (60,)))
    assert phi(torch.zeros(3, 60)).shape == (3, 4096)


def test_a_nan_observation_is_named():
    with pytest.raises(FloatingPointError, match="observation is NaN"):
        features_of(SQUARE)(torch.tensor([[0.5, np.nan]]))


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (spaces.Discrete(3), {"features": "tile_coding"}, "Discrete observations must be"),
        (spaces.Discrete(3), {"features": "random_binary", "num_features": 3}, "below the 3"),
        (spaces.Discrete(3), {"features": [[1], [0]]}, "each of 3 states"),
        (SQUARE, {"features": "one_hot"}, "must be auto or tile_coding"),
        (SQUARE, {"tile_bounds": [[0, 1]]}, "tile_bounds must be 2 pairs"),
        (SQUARE, {"tile_bounds": [[0, 1], [1, 0]]}, "low < high"),
        (SQUARE, {"tilings": 0}, "tilings must be"),
        (spaces.Box(0, 1, (8, 8, 3)), {}, "Discrete or flat Box"),
        (spaces.Dict({"a": SQUARE}), {}, "Discrete or flat Box"),
    ],
)
def test_features_that_do_not_fit_are_refused(space, options, message):
    with pytest.raises(ValueError, match=message):
        features_of(space, **options)
