"""Bugs from public reports, recreated on Pendulum with random actions.

python -m experiments.studies.checks.reports
"""

import gymnasium as gym
import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env

import rbtorch

TASK, STEPS = "Pendulum-v1", 2000


def _vector(**options):
    envs = gym.vector.SyncVectorEnv([lambda: gym.make(TASK)] * 2, **options)
    envs.action_space.seed(0)
    return envs, envs.reset(seed=0)[0]


def _sb3_buffer(envs, **options):
    spaces = envs.single_observation_space, envs.single_action_space
    return ReplayBuffer(2 * STEPS, *spaces, n_envs=2, handle_timeout_termination=False, **options)


def memory_optimised(mended=False):
    """vwxyzjn/cleanrl#460: SB3's buffer overwrites the last observation that the loop gave it."""
    envs, obs = _vector(autoreset_mode="SameStep")
    buffer = _sb3_buffer(envs, optimize_memory_usage=not mended)
    for _ in range(STEPS):
        actions = envs.action_space.sample()
        next_obs, rewards, terminated, truncated, info = envs.step(actions)
        last = np.stack(info["final_obs"]) if truncated.all() else next_obs
        buffer.add(obs, last, actions, rewards, terminated, [{}, {}])
        obs = next_obs
    return buffer


def gymnasium_upgrade(mended=False):
    """vwxyzjn/cleanrl#499, automl/Mighty#108: since Gymnasium 1.0, a reset takes a step."""
    envs, obs = _vector()
    buffer, was_done = _sb3_buffer(envs), False
    for _ in range(STEPS):
        actions = envs.action_space.sample()
        next_obs, rewards, terminated, truncated, _ = envs.step(actions)
        if not (mended and was_done):
            buffer.add(obs, next_obs, actions, rewards, terminated, [{}, {}])
        obs, was_done = next_obs, truncated.all()
    return buffer


def shared_memory(mended=False):
    """thu-ml/tianshou#1281: the vector environment writes each observation into one array."""
    envs, obs = _vector(copy=mended)
    buffer, was_done = rbtorch.TorchReplayBuffer(2 * STEPS, num_envs=2), np.zeros(2, bool)
    for _ in range(STEPS):
        action = envs.action_space.sample()
        next_obs, reward, terminated, truncated, _ = envs.step(action)
        step = {"obs": obs, "action": action, "reward": reward, "next_obs": next_obs}
        buffer.add(**step, terminated=terminated, truncated=truncated, env_mask=~was_done)
        obs, was_done = next_obs, terminated | truncated
    return buffer


def vec_env(mended=False):
    """hill-a/stable-baselines#769: a VecEnv returns the first observation in place of the last."""
    envs, rng, steps = make_vec_env(TASK, seed=0), np.random.default_rng(0), []
    obs = envs.reset()
    for _ in range(STEPS):
        action = rng.uniform(-2, 2, (1, 1))
        next_obs, _, _, (info,) = envs.step(action)
        last = info.get("terminal_observation", next_obs[0]) if mended else next_obs[0]
        steps.append((obs[0], action[0], last, info["TimeLimit.truncated"]))
        obs = next_obs
    return dict(
        zip(
            ("obs", "action", "next_obs", "timeouts"),
            map(np.array, zip(*steps, strict=True)),
            strict=True,
        )
    )


#: Each loop, and the code that should name its bug.
REPORTS = {
    memory_optimised: "next_obs_after_reset",
    gymnasium_upgrade: "autoreset_row",
    shared_memory: "obs_is_next_obs",
    vec_env: "next_obs_after_reset",
}

if __name__ == "__main__":
    for loop in REPORTS:
        print(loop.__doc__, *rbtorch.check_buffer(loop()), sep="\n  ")
        print(f"  Once mended: {len(rbtorch.check_buffer(loop(mended=True)))} findings\n")
