"""What SB3, sb3-contrib and users' callbacks expect of a replay buffer."""

import io
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import QRDQN, TQC, CrossQ
from stable_baselines3 import DQN, SAC
from stable_baselines3.common import buffers
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from rbtorch import samplers
from rbtorch.integrations.sb3 import ReplayBuffer

THREE_STEPS = {"n_steps": 3, "gamma": 0.99}
BYTES = spaces.Box(0, 255, (2,), np.uint8)


class Still(gym.Env):
    """Always looks the same, so only its reward, the count of resets, tells episodes apart."""

    def __init__(self, obs=None, space=BYTES, actions=None, length=100):
        self.obs = np.full(space.shape, 7, space.dtype) if obs is None else obs
        self.observation_space, self.action_space = space, actions or spaces.Discrete(2)
        self.length, self.resets = length, 0

    def reset(self, *, seed=None, options=None):
        self.resets, self.time = self.resets + 1, 0
        return self.obs, {}

    def step(self, action):
        self.time += 1
        return self.obs, float(self.resets), False, self.time == self.length, {}


def model_on(env, options=None, algorithm=DQN, **settings):
    is_dict = isinstance(getattr(env, "observation_space", None), spaces.Dict)
    return algorithm(
        "MultiInputPolicy" if is_dict else "MlpPolicy",
        env,
        replay_buffer_class=ReplayBuffer,
        replay_buffer_kwargs=options,
        policy_kwargs={"net_arch": [4]},
        **{"buffer_size": 60, "train_freq": 1, "seed": 0} | settings,
    )


def saved_buffer(model):
    return io.BytesIO(pickle.dumps(model.replay_buffer))


def window_lengths(model):
    """Those of the first environment."""
    buffer = model.replay_buffer.buffer
    return buffer.get(np.arange(0, buffer.written, model.n_envs)).steps.tolist()


@pytest.mark.parametrize("n_envs", [1, 2])
@pytest.mark.parametrize("how", ["learn", "set_env", "load", "reset", "stop", "no reset"])
def test_no_window_joins_two_episodes_that_look_alike(how, n_envs):
    def make():
        return VecNormalize(make_vec_env(Still, n_envs))

    model = model_on(make(), THREE_STEPS).learn(5 * n_envs)
    if how == "set_env":
        model.set_env(make())
    elif how == "load":
        file, model = saved_buffer(model), model_on(make(), THREE_STEPS)
        model.load_replay_buffer(file)
    elif how == "reset":
        model.get_env().reset()
    elif how == "stop":
        model.learn(5, ConvertCallback(lambda *_: False), reset_num_timesteps=False)
    model.learn(5 * n_envs, reset_num_timesteps=how == "learn")
    expected = [3] * 8 + [2, 1] if how == "no reset" else [3, 3, 3, 2, 1] * 2
    assert window_lengths(model) == expected
    assert not model.replay_buffer.sample(30).dones.any()


@pytest.mark.parametrize("kind", ["plain", "dict", "normalised"])
def test_fractions_in_a_space_of_bytes_are_refused_though_the_vec_env_casts_them(kind):
    obs, space = np.array([0.25, 0.5]), BYTES
    if kind == "dict":
        obs, space = {"pixels": obs}, spaces.Dict(pixels=space)
    env = make_vec_env(lambda: Still(obs, space, length=3))
    with pytest.raises(ValueError, match=r"0\.25.*uint8"):
        model_on(VecNormalize(env) if kind == "normalised" else env).learn(5)


def test_normalised_bytes_are_not_taken_for_fractions():
    model = model_on(VecNormalize(make_vec_env(lambda: Still(length=3)))).learn(5)
    assert (model.replay_buffer.observations[:5] == 7).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"obs": np.full((1, 2, 3), 0.5)}, "observation with the value 0.5"),
        ({"next_obs": np.full((1, 2, 3), 256)}, "observation with the value 256"),
        ({"action": [0.5]}, "action with the value 0.5"),
        ({"reward": [1e39]}, "reward with the value"),
        ({"obs": np.zeros((1, 3, 2))}, r"shape \(1, 3, 2\)"),
        ({"obs": np.zeros((2, 2, 3))}, "n_envs=1"),
    ],
)
def test_a_step_that_would_be_changed_by_storing_is_refused(change, message):
    buffer = ReplayBuffer(4, spaces.Box(0, 255, (2, 3), np.uint8), spaces.Discrete(2))
    obs = np.ones((1, 2, 3))
    step = {"obs": obs, "next_obs": obs, "action": [1], "reward": [1], "done": [0], "infos": [{}]}
    buffer.add(**step)
    with pytest.raises(ValueError, match=message):
        buffer.add(**step | change)
    assert buffer.size() == 1


def test_scaled_actions_of_an_integer_box_keep_their_fractions():
    model = model_on(Still(actions=spaces.Box(0, 4, (1,), np.int64)), algorithm=SAC).learn(40)
    assert set(model.replay_buffer.actions[:40].ravel()) == {-1, -0.5, 0, 0.5, 1}


@pytest.mark.parametrize(
    ("algorithm", "task"), [(TQC, "Pendulum-v1"), (CrossQ, "Pendulum-v1"), (QRDQN, "CartPole-v1")]
)
def test_sb3_contrib_trains_on_fewer_rows_than_a_batch(algorithm, task):
    model = model_on(task, THREE_STEPS, algorithm, learning_starts=5, batch_size=16)
    before = model.policy.parameters_to_vector()
    after = model.learn(8).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


@pytest.mark.parametrize(
    "rule", [samplers.Uniform, samplers.Combined, samplers.Reshuffle, samplers.Stratified]
)
def test_a_batch_has_the_rows_asked_for_and_uses_few_rows_evenly(rule):
    space = spaces.Discrete(5)
    buffer = ReplayBuffer(10, space, space, sampler=rule(), seed=0)
    for time in range(5):
        buffer.add([time], [time], [0], [0.0], [False], [{}])
    counts = np.bincount(buffer.sample(17).observations.ravel())
    assert sorted(counts) == [3, 3, 3, 4, 4]


@pytest.mark.parametrize("deduplicate", [False, True])
@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("is_dict", [False, True])
def test_the_arrays_are_sb3s_and_read_only(is_dict, n_envs, deduplicate):
    box, rng = spaces.Box(0, 1, (2, 3)), np.random.default_rng(0)
    space = spaces.Dict(state=box, side=spaces.Discrete(4)) if is_dict else box
    arguments = (4 * n_envs, space, spaces.Box(0, 1, (2,), np.float64), "cpu", n_envs)
    theirs = (buffers.DictReplayBuffer if is_dict else buffers.ReplayBuffer)(*arguments)
    ours = ReplayBuffer(*arguments, deduplicate=deduplicate, **THREE_STEPS)

    def obs():
        state = rng.random((n_envs, 2, 3))
        return {"state": state, "side": rng.integers(4, size=n_envs)} if is_dict else state

    names = ["observations", "next_observations", "actions", "rewards", "dones", "timeouts"]
    for _ in range(7):
        assert (ours.pos, ours.full, ours.size()) == (theirs.pos, theirs.full, theirs.size())
        for name in names:
            got, expected = getattr(ours, name), getattr(theirs, name)
            for key in expected if isinstance(expected, dict) else [...]:
                np.testing.assert_array_equal(got[key], expected[key], strict=True)
                assert not got[key].flags.writeable
        ends = rng.integers(3, size=n_envs)
        infos = [{"TimeLimit.truncated": end == 2} for end in ends]
        step = (obs(), obs(), rng.random((n_envs, 2)), rng.random(n_envs), ends > 0, infos)
        ours.add(*step)
        theirs.add(*step)
    assert (ours.n_steps, ours.gamma) == (3, 0.99)
    with pytest.raises(IndexError, match="no place 4"):
        ours._get_samples(np.array([4]))


def test_setting_pos_or_full_is_never_silent():
    buffer = model_on(Still()).learn(5).replay_buffer
    with pytest.warns(UserWarning, match="reset"):
        buffer.pos = 0
    with pytest.warns(UserWarning, match="55 rows of zeros"):
        buffer.full = True
    assert buffer.sample(60).rewards.sum() == 5
    with pytest.warns(UserWarning, match="reset"):
        buffer.full = False
    buffer.reset()
    assert (buffer.pos, buffer.full, buffer.size()) == (0, False, 0)


@pytest.mark.filterwarnings("ignore:`n_steps=3` is ignored")
@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({}, {"n_steps": 3}, "n_steps=3, but trains with its replay buffer's n_steps=1"),
        (THREE_STEPS, {"gamma": 0.9}, r"gamma=0\.9, .* gamma=0\.99"),
    ],
)
def test_settings_that_the_buffer_overrules_are_named(options, settings, message):
    model = model_on(Still(), options, **settings)
    with pytest.warns(UserWarning, match=message):
        model.learn(1)


def test_settings_that_agree_give_no_warning():
    model = model_on(Still(), THREE_STEPS)
    with warnings.catch_warnings(action="error"):
        model.load_replay_buffer(saved_buffer(model.learn(2)))
        assert model.learn(2).replay_buffer.size() == 4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: make_vec_env(Still, 2), "n_envs=1, but the model has n_envs=2"),
        (lambda: Still(space=spaces.Box(0, 9, (3,))), "observation_space"),
    ],
)
def test_a_loaded_buffer_that_does_not_fit_is_named_and_left_whole(make, message):
    model = model_on(make())
    with pytest.warns(UserWarning, match=message):
        model.load_replay_buffer(saved_buffer(model_on(Still()).learn(3)))
    with pytest.raises(ValueError, match=message):
        model.learn(2)
    assert model.replay_buffer.size() == 3


def test_a_loaded_buffer_with_other_actions_is_named():
    model = model_on(Still(actions=spaces.Discrete(3)))
    with pytest.warns(UserWarning, match=r"action_space Discrete\(2\)"):
        model.load_replay_buffer(saved_buffer(model_on(Still()).learn(3)))


def test_a_pickle_names_only_modules_that_will_stay():
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Reader(saved_buffer(model_on(Still(), {"sampler": samplers.Reshuffle()}).learn(3))).load()
    ours = {name for name in named if name.startswith("rbtorch") and ".samplers." not in name}
    assert ours == {"rbtorch.integrations.sb3", "rbtorch.replay.buffer"}


def test_compressed_observations_read_as_they_were_added():
    space, actions = gym.spaces.Box(0, 255, (40, 40), np.uint8), gym.spaces.Discrete(2)
    ours, obs = (
        ReplayBuffer(8, space, actions, "cpu", compress=True),
        np.ones((1, 40, 40), np.uint8),
    )
    ours.add(obs, obs * 2, np.zeros(1, int), np.zeros(1), np.zeros(1, bool), [{}])
    assert ours.buffer.nbytes < obs.nbytes and (ours.sample(1).next_observations == 2).all()
    assert np.array_equal(ours.observations[0], obs)
