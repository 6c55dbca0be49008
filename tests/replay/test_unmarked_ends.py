"""An `obs` that is not the `next_obs` before it shows an end that no flag marks."""

import gymnasium as gym
import numpy as np
import pytest

from rbtorch import TorchReplayBuffer

pytestmark = [pytest.mark.usefixtures("any_path"), pytest.mark.filterwarnings("error")]


def test_no_window_or_sequence_of_pendulum_crosses_a_reset(tmp_path):
    env = gym.make("Pendulum-v1", max_episode_steps=10)
    buffer = TorchReplayBuffer(100, n_step=3, seed=0)
    obs, _ = env.reset(seed=0)
    for _ in range(100):
        next_obs, reward, terminated, truncated, _ = env.step(np.ones(1, np.float32))
        buffer.add(obs=obs, reward=reward, next_obs=next_obs, terminated=terminated)
        obs = env.reset()[0] if truncated else next_obs
    buffer.save(tmp_path / "buffer")
    for each in (buffer, TorchReplayBuffer.load(tmp_path / "buffer")):
        assert each.get(range(100)).steps.tolist() == ([3] * 8 + [2, 1]) * 10
        episodes = each.sample_sequences(100, 4).ids // 10
        assert episodes.shape == (70, 4)
        assert (episodes.diff() == 0).all()


FORMS = {
    "dict": lambda x: {"same": np.zeros(2), "moving": (np.float32(x),)},
    "nan": lambda x: np.array([np.nan, x]),
    "image": lambda x: np.full((2, 600), x, np.uint8),
}


@pytest.mark.parametrize("deduplicate", [False, True])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_observation_shows_its_jumps_as_the_ring_turns(form, deduplicate):
    buffer = TorchReplayBuffer(7, n_step=3, deduplicate=deduplicate)
    for step in range(20):
        at = step + 10 * (step // 4)
        buffer.add(obs=form(at), reward=1.0, next_obs=form(at + 1), done=False)
        ids = range(max(step - 6, 0), step + 1)
        assert buffer.get(ids).steps.tolist() == [min(3, 4 - i % 4, step + 1 - i) for i in ids]


@pytest.mark.parametrize(("now", "then"), [("state", "next_state"), ("obs", "obs_next")])
def test_each_environment_is_compared_with_itself_in_the_coarser_dtype(now, then):
    seen = np.array([[0, 1, 2, 3], [5, 6, 0, 1]]).T
    rows = {now: (seen / 3).astype(np.float32), then: (seen + 1) / 3}
    buffer = TorchReplayBuffer(8, num_envs=2, n_step=3)
    buffer.extend(**rows, reward=np.ones((4, 2)), done=np.zeros((4, 2), bool))
    assert buffer.get(range(8)).steps.view(4, 2).T.tolist() == [[3, 3, 2, 1], [2, 1, 2, 1]]


def test_an_obs_made_afresh_at_each_step_leaves_the_flags_in_charge_and_says_so():
    obs, next_obs = np.random.default_rng(0).random((2, 10, 3))
    buffer = TorchReplayBuffer(10, n_step=3)
    buffer.extend(obs=obs, next_obs=next_obs, reward=np.ones(10), done=np.arange(10) == 4)
    with pytest.warns(UserWarning, match="in 8 of 8 steps the observation is not"):
        assert buffer.get(range(10)).steps.tolist() == [3, 3, 3, 2, 1] * 2
