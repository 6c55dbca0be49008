"""The study's tasks, their harmless variations, and policies that are quick to train."""

from collections import defaultdict

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers

from rbtorch import _gym
from rbtorch._trees import leaves
from rbtorch.envs import ContinuingTask

#: The checks' thresholds were set on these.
TUNING = (
    "CartPole-v1",
    "Pendulum-v1",
    "MountainCar-v0",
    "LunarLander-v3",
    "Hopper-v5",
    "HalfCheetah-v5",
    "Reacher-v5",
    "FrozenLake-v1",
    "CliffWalking-v1",
    "Blackjack-v1",
    "MinAtar/Breakout-v1",
    "ALE/Breakout-v5",
    "Acrobot-v1",
    "MountainCarContinuous-v0",
    "LunarLanderContinuous-v3",
    "BipedalWalker-v3",
    "InvertedPendulum-v5",
    "InvertedDoublePendulum-v5",
    "Walker2d-v5",
    "Swimmer-v5",
    "Pusher-v5",
    "Ant-v5",
    "Humanoid-v5",
    "Taxi-v4",
    "FrozenLake8x8-v1",
    "MinAtar/Asterix-v1",
    "MinAtar/SpaceInvaders-v1",
    "ALE/Qbert-v5",
)
#: Those from EnvPool are of the DeepMind Control Suite and MiniGrid.
HELD_OUT = (
    "envpool/CartpoleSwingup-v1",
    "envpool/BallInCupCatch-v1",
    "envpool/FingerSpin-v1",
    "envpool/ReacherEasy-v1",
    "envpool/HopperHop-v1",
    "envpool/MiniGrid-DoorKey-6x6-v0",
    "envpool/MiniGrid-LavaGapS7-v0",
    "popgym:popgym-PositionOnlyCartPoleEasy-v0",
    "popgym:popgym-NoisyPositionOnlyPendulumEasy-v0",
    "popgym:popgym-VelocityOnlyCartpoleEasy-v0",
    "CliffWalkingSlippery-v1",
    "MinAtar/Seaquest-v1",
    "rbtorch/AccessControl-v0",
    "rbtorch/Garnet-v0",
    "rbtorch/RiverSwim-v0",
    "ALE/MsPacman-v5",
)
TRAINING_STEPS = 20_000


class Pooled(gym.Env):
    """One environment of EnvPool, with its observation as one vector."""

    def __init__(self, task):
        self._task = task
        self.observation_space = spaces.Box(-np.inf, np.inf, self.reset(seed=0)[0].shape)
        space = self._pool.action_space
        self.action_space = (
            spaces.Discrete(space.n)
            if isinstance(space, spaces.Discrete)
            else spaces.Box(np.float32(space.low), np.float32(space.high))
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            import envpool

            self._pool = envpool.make_gymnasium(self._task, num_envs=1, seed=seed)
        return self._flat(self._pool.reset()[0]), {}

    def step(self, action):
        obs, *rest, _ = self._pool.step(np.array([action], self._pool.action_space.dtype))
        return self._flat(obs), *(each[0] for each in rest), {}

    @staticmethod
    def _flat(obs):
        return np.concatenate([np.ravel(each) for _, each in leaves(obs)], dtype=np.float32)


def make(task):
    if task.startswith("envpool/"):
        return Pooled(task.removeprefix("envpool/"))
    if task.startswith("ALE/"):
        return _gym.make(task, obs_type="ram")
    env = _gym.make(task)
    if isinstance(env.observation_space, spaces.Tuple):
        return wrappers.TransformObservation(env, np.array, spaces.Box(0, 32, (3,), int))
    return env


class LostLives(gym.Wrapper):
    """Stores a lost life as terminal and plays on. Tasks without lives lose one now and then."""

    def reset(self, *, seed=None, options=None):
        if seed is not None or self._is_over:
            self._obs, info = self.env.reset(seed=seed)
            self._lives = info.get("lives")
        return self._obs, {}

    def step(self, action):
        self._obs, reward, terminated, truncated, info = self.env.step(action)
        lives, self._lives = self._lives, info.get("lives")
        is_lost = self.np_random.random() < 0.02 if lives is None else self._lives < lives
        self._is_over = terminated or truncated
        return self._obs, reward, terminated or (is_lost and not truncated), truncated, info


class Noisy(gym.ObservationWrapper):
    def observation(self, obs):
        return obs + self.np_random.normal(0, 0.05, np.shape(obs))


def _delayed(env):
    env.action_space.seed(0)
    queue = [env.action_space.sample()]
    return wrappers.TransformAction(env, lambda a: queue.append(a) or queue.pop(0), None)


def _as_floats(env):
    box = spaces.Box(-np.inf, np.inf, env.observation_space.shape or (1,))
    return wrappers.TransformObservation(env, lambda obs: np.float32(obs).reshape(box.shape), box)


#: Wrappers under which a loop is still correct.
VARIATIONS = {
    "lost lives": LostLives,
    "frame stack": lambda env: wrappers.FrameStackObservation(env, 4),
    "continuing": ContinuingTask,
    "normalised": lambda env: wrappers.NormalizeObservation(_as_floats(env)),
    "noisy": lambda env: Noisy(_as_floats(env)),
    "delayed actions": _delayed,
    "short time limit": lambda env: wrappers.TimeLimit(env, 25),
}


def random_policy(env, seed):
    env.action_space.seed(seed)
    return lambda obs: env.action_space.sample()


def still_policy(env, seed):
    action = np.zeros(env.action_space.shape, env.action_space.dtype)[()]
    return lambda obs: action


def exploring(greedy, env, seed):
    """`greedy` with an ε of 0.1, or with Gaussian noise of 0.1 times the largest action."""
    rng, space = np.random.default_rng(seed), env.action_space
    if isinstance(space, spaces.Discrete):
        return lambda obs: rng.integers(space.n) if rng.random() < 0.1 else greedy(obs)
    return lambda obs: np.float32(rng.normal(greedy(obs), 0.1 * space.high)).clip(
        space.low, space.high
    )


def train(task):
    """The parameters of a greedy policy: a table of Q-values, or a linear map."""
    env, rng = make(task), np.random.default_rng(0)
    env.reset(seed=12345)
    if isinstance(env.observation_space, spaces.Discrete):
        return _q_learning(env, rng)
    return _cross_entropy(env, rng)


def greedy_policy(env, parameters):
    if isinstance(parameters, dict):
        return lambda obs: parameters.get(int(np.ravel(obs)[-1].round()), np.zeros(1)).argmax()
    (mean, scale, weights), space = parameters, env.action_space

    def act(obs):
        newest = np.ravel(obs)[-len(mean) :]  # of a stack of frames
        scores = weights[:, 1:] @ ((newest - mean) / scale) + weights[:, 0]
        if isinstance(space, spaces.Discrete):
            return scores.argmax()
        return np.float32(np.tanh(scores) * space.high)

    return act


def _q_learning(env, rng):
    values, obs = defaultdict(lambda: np.zeros(env.action_space.n)), env.reset()[0]
    for _ in range(5 * TRAINING_STEPS):
        best = np.flatnonzero(values[obs] == values[obs].max())
        action = rng.integers(env.action_space.n) if rng.random() < 0.2 else rng.choice(best)
        next_obs, reward, terminated, truncated, _ = env.step(action)
        target = reward + 0.98 * (not terminated) * values[next_obs].max()
        values[obs][action] += 0.2 * (target - values[obs][action])
        obs = env.reset()[0] if terminated or truncated else next_obs
    return dict(values)


def _cross_entropy(env, rng):
    seen, act = [], random_policy(env, 0)
    while len(seen) < 500:
        seen += _episode(env, act)[1]
    mean, scale = np.mean(seen, axis=0), np.std(seen, axis=0) + 1e-2
    outputs = getattr(env.action_space, "n", None) or env.action_space.shape[0]
    centre, steps = np.zeros((outputs, len(mean) + 1)), 0
    while steps < TRAINING_STEPS:
        tried = centre + rng.normal(0, len(mean) ** -0.5, (16, *centre.shape))
        results = [_episode(env, greedy_policy(env, (mean, scale, each))) for each in tried]
        centre = tried[np.argsort([total for total, _ in results])[-4:]].mean(axis=0)
        steps += sum(len(observations) for _, observations in results)
    return mean, scale, centre


def _episode(env, policy, longest=300):
    obs, total, observations = env.reset()[0], 0.0, []
    for _ in range(longest):
        observations.append(np.ravel(obs).astype(float))
        obs, reward, terminated, truncated, _ = env.step(policy(obs))
        total += reward
        if terminated or truncated:
            break
    return total, observations
