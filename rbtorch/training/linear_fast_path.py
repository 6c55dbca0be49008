"""The linear agent's fast path: a block of training steps in one Numba call."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from scipy import sparse

from rbtorch.agents import Agent, LinearActorCritic
from rbtorch.agents.linear_ac import Parameters
from rbtorch.agents.parts.linear_kernel import Model, Plan, Transitions, run_steps
from rbtorch.envs import ContinuingTask, FiniteMDP
from rbtorch.replay import TorchReplayBuffer
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.resumable import ResumableEnv

# These change nothing on a task that never ends, so the kernel may go around them.
_IDLE_WRAPPERS = (
    ContinuingTask,
    ResumableEnv,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
)


def why_not_compiled(
    config: Config, agent: Agent, env: gym.Env, buffer: TorchReplayBuffer
) -> str | None:
    """The reason why this run needs the torch path, or None if the kernel can take it."""
    if config.compiled is False:
        return "compiled=false"
    # A subclass may have changed the rule that the kernel mirrors.
    if type(agent) is not LinearActorCritic:
        return "the agent is not the linear actor-critic"
    if not isinstance(env.unwrapped, FiniteMDP) or type(env.unwrapped).step is not FiniteMDP.step:
        return "the environment is not a FiniteMDP"
    while isinstance(env, gym.Wrapper):
        if type(env) not in _IDLE_WRAPPERS:
            return f"the environment is wrapped in {type(env).__name__}"
        env = env.env
    if config.actors.count:
        return "there are actors"
    if buffer.num_envs != 1:
        return "there is more than one environment"
    if not buffer.sampler.can_draw_ahead:
        return f"the {type(buffer.sampler).__name__} sampler depends on the data"
    if buffer.n_step not in (None, 1) and buffer.gamma != 1:
        return "the buffer discounts its n-step returns"
    if buffer.deduplicate or buffer.compress:
        return "the buffer deduplicates or compresses observations"
    if agent.device.type != "cpu" or not buffer.place.is_host:
        return "the agent or the buffer is not on the CPU"
    if config.offline.data:
        return "there is offline data"
    if config.env.normalize in (True, "rewards"):
        return "the rewards are normalised"
    if config.env.wrappers:
        return "the environment has wrappers"
    if (config.update_every, config.updates) != (1, 1):
        return "the kernel needs update_every=1 and updates=1"
    return None


def run_compiled(
    agent: Agent, env: gym.Env, buffer: TorchReplayBuffer, steps: int, batch_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Act, step, add, sample and update `steps` times; return each reward and mean TD error.

    It takes the same random numbers as those calls would. The result does not depend on how a run
    is cut into blocks, to the last bit.
    """
    mdp = env.unwrapped
    assert isinstance(agent, LinearActorCritic) and isinstance(mdp, FiniteMDP)
    rewards, mean_td_errors = np.empty(steps), np.empty(steps)

    def simulate(ids: np.ndarray, stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        old = Transitions(*(stored[name] for name in Transitions._fields))
        new = Transitions(*(np.zeros(steps, column.dtype) for column in old))
        plan = Plan(
            agent.rng.random(steps),
            mdp.np_random.random(steps),
            ids,
            *agent.step_sizes(agent.updates + np.arange(steps, dtype=np.float64)),
        )
        w, theta = agent.w.clone(), agent.theta.clone()
        eta, reward_bound, mean_td_errors[:] = run_steps(
            _model(agent, mdp),
            plan,
            old,
            buffer.written,
            new,
            buffer.n_step or 1,
            int(mdp.state),
            float(agent.eta),
            w.numpy(),
            theta.numpy(),
            agent.theta_bound,
            agent.reward_bound,
            bool(agent.freeze_actor),
        )
        rewards[:] = new.reward
        parameters = Parameters(torch.tensor(eta, dtype=torch.float64), w, theta)
        agent.adopt(parameters, reward_bound, updates=steps, rewards=torch.from_numpy(rewards))
        mdp.state = int(new.next_obs[-1])
        fields: dict[str, Any] = {**new._asdict(), "terminated": np.zeros(steps, bool)}
        return {name: fields[name] for name in stored}

    buffer.run_block(steps, batch_size, simulate)
    return rewards, mean_td_errors


def _model(agent: LinearActorCritic, mdp: FiniteMDP) -> Model:
    phi = sparse.csr_array(agent.phi(torch.arange(len(mdp.rewards))).numpy())
    return Model(mdp.cumulative, mdp.rewards, phi.indptr, phi.indices, phi.data)
