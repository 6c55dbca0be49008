"""Whether an agent can be packed. A subclass is tried out, since its code may do anything."""

import copy
import pickle
import random
from typing import Any

import numpy as np
import torch
from gymnasium.vector.utils import batch_space

from rbtorch._trees import as_array
from rbtorch.agents.base import Agent
from rbtorch.agents.packed.rules import ALGORITHMS, Unpackable, pack_key
from rbtorch.agents.packed.stack import Stack
from rbtorch.agents.parts.bounds import safe_to_sample
from rbtorch.agents.parts.placement import sent_to
from rbtorch.replay import Batch

_MEMBERS, _ROWS = 2, 7


def why_not_packed(agent: Agent) -> str | None:
    """One line on why `agent` has to run alone, or None if it can be packed. It changes nothing."""
    try:
        pack_key(agent)
    except Unpackable as reason:
        return str(reason)
    if type(agent) in ALGORITHMS:
        return None
    streams = _global_streams()
    try:
        fault = _fault_in_a_trial(agent)
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        fault = f"needs more than rows, networks and shared settings ({first_line})"
    finally:
        drew = pickle.dumps(_global_streams()) != pickle.dumps(streams)
        random.setstate(streams[0])
        np.random.set_state(streams[1])
        torch.set_rng_state(torch.from_numpy(streams[2]))
    fault = "draws from a global random stream" if drew else fault
    return fault and f"{type(agent).__name__} {fault}"


def _global_streams() -> tuple[Any, Any, np.ndarray]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()


def _fault_in_a_trial(agent: Any) -> str | None:
    """Act and learn once with copies that differ, in a stack and alone."""
    alone = [copy.deepcopy(agent) for _ in range(_MEMBERS)]
    with torch.no_grad():
        for parameter in alone[1].parameters():
            parameter.mul_(-0.7).sub_(0.01)
    stack = Stack(copy.deepcopy(alone))
    obs = {member: _observations(agent, member) for member in range(_MEMBERS)}
    given = {m: (_batch(each, obs[m]), each.draw(_ROWS)) for m, each in enumerate(alone)}
    for member, proposals, metrics in zip(obs, stack.propose(obs), stack.learn(given), strict=True):
        own = alone[member]
        with torch.no_grad():
            pairs = list(zip(proposals, own._proposals(own.as_tensors(obs[member])), strict=True))
        pairs += [(as_array(metrics[k]), as_array(v)) for k, v in own.learn(*given[member]).items()]
        if pack_key(own) != pack_key(agent):
            return "changes its own attributes as it learns"
        for packed, wanted in pairs:
            if abs(packed - wanted).max() > 1e-4 * (1 + abs(wanted).max()):
                return "does not treat each row of a batch by itself"
    return None


def _observations(agent: Agent, seed: int) -> Any:
    space = batch_space(safe_to_sample(copy.deepcopy(agent.observation_space)), _ROWS)
    space.seed(seed)
    return space.sample()


def _batch(agent: Any, obs: Any) -> Batch:
    actions = agent.actions.to_env(agent.actions.random(agent.rng, _ROWS))
    batch = Batch(
        obs=agent.as_tensors(obs),
        action=sent_to(agent.device, actions),
        reward=agent.reward_rate.new_zeros(_ROWS),
        next_obs=agent.as_tensors(obs),
        terminated=agent.reward_rate.new_zeros(_ROWS, dtype=torch.bool),
    )
    batch.weights = batch.steps = agent.reward_rate.new_ones(_ROWS)
    return batch
