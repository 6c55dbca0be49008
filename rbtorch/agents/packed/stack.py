"""One agent that stands for several: it runs the algorithm's own code on all their rows."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.packed.rules import OWN_SETTINGS
from rbtorch.agents.packed.stacked_parts import (
    Block,
    StackedNetwork,
    StackedOptimiser,
    StackedTarget,
    Turn,
)
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.inputs import join_tensors, per_row
from rbtorch.agents.parts.modes import Modes
from rbtorch.agents.parts.optimiser import Optimiser, parameters_of
from rbtorch.agents.parts.target import Target, followed_by
from rbtorch.replay import Batch

#: "td_error" is a tensor. The scalars are floats, which cost less to hand out.
Metrics = dict[str, Any]

_FIELDS = ("obs", "action", "reward", "next_obs", "terminated")


class _JointBatch(dict[str, Any]):
    weights: Tensor  # [members, rows]
    steps: Tensor


class Stack:
    """Moves the agents' tensors into stacks. Each call takes inputs of one size, by member.

    The place of a member that gives no input is filled with another's, and its result is dropped.
    """

    def __init__(self, agents: Sequence[Any]) -> None:
        if len(agents) == 1:  # torch has other kernels for a stack of one, which round otherwise
            agents = [*agents, copy.deepcopy(agents[0])]
        self._size, self.turn = len(agents), Turn()
        self._joint = object.__new__(type(agents[0]))
        nn.Module.__init__(self._joint)
        # Code that reads a member's own setting, count or RNG gets an error, not the first's value.
        lacking = OWN_SETTINGS | {"rng", "updates", "collected_steps", *vars(self._joint)}
        shared = {name: value for name, value in vars(agents[0]).items() if name not in lacking}
        vars(self._joint).update(shared | self._stack_parts(agents), _modes=Modes(nn.Module()))
        everyone = nn.ModuleList(agents)
        self._slots = speed.Slots([*everyone.parameters(), *everyone.buffers()], everyone)
        self._optimisers = [o for each in agents for o in each._attributes_of(Optimiser).values()]
        self._stacked_at = self._addresses()

    def _stack_parts(self, agents: Sequence[DeepAgent]) -> dict[str, Any]:
        first = agents[0]
        parts: dict[str, Any] = {}
        # Both by the first member's tensor.
        stack_of: dict[Tensor, Tensor] = {}
        block_of: dict[Tensor, Block] = {}
        for name, own in first._attributes_of(Optimiser).items():
            parts[name] = StackedOptimiser([vars(agent)[name] for agent in agents], self.turn)
            stack_of.update(zip(parameters_of(own), parts[name].parameters, strict=True))
            block_of[parameters_of(own)[0]] = parts[name].groups[0].weights

        def stack_the_rest(members: list[list[Tensor]]) -> Block:
            rest = [i for i, each in enumerate(members[0]) if each not in stack_of]
            block = Block([[tensors[i] for i in rest] for tensors in members])
            stack_of.update(zip([members[0][i] for i in rest], block.stacks, strict=True))
            return block

        for name, module in first.named_children():
            if isinstance(module, Target):
                mine = stack_the_rest([list(getattr(a, name).parameters()) for a in agents])
                source = block_of[followed_by(module)[0]]
                parts[name] = StackedTarget(module.network, stack_of, mine, source, self.turn)
            else:
                parts[name] = StackedNetwork(module, stack_of)
        scalars = [
            dict(a.named_parameters(recurse=False), reward_rate=a.reward_rate) for a in agents
        ]
        self._scalars = stack_the_rest([list(each.values()) for each in scalars]).matrix
        return parts | {name: stack_of[each] for name, each in scalars[0].items()}

    def is_current(self) -> bool:
        """False once a member's tensors have moved out, as with `.to()` or to another stack."""
        return self._addresses() == self._stacked_at

    def _addresses(self) -> list[int]:
        counts = [each.param_groups[0]["steps"] for each in self._optimisers]
        return [each.data_ptr() for each in [*self._slots.tensors(), *counts]]

    def act(self, given: dict[int, tuple[Any, Tensor | None]]) -> list[Tensor]:
        """The actions for each member's observations and exploration noise."""
        joint = self._joint
        obs, noises = zip(*self._filled(given), strict=True)
        noise = next((each for each in noises if each is not None), None)
        if noise is not None:
            zeros = torch.zeros_like(noise)
            noise = torch.cat([zeros if each is None else each for each in noises])
        with speed.no_grad():
            found = joint._network_actions(joint.as_tensors(join_tensors(obs)), noise)
            actions = joint.actions.tensor_to_env(found).chunk(self._size)
        return [actions[member] for member in given]

    def learn(self, given: dict[int, tuple[Batch, Any]]) -> list[Metrics]:
        """What `learn` gives for each member's batch and draw."""
        self.turn.members = list(given)
        batches, draws = zip(*self._filled(given), strict=True)
        batch, drawn = self._join_batches(batches), join_tensors(draws, axis=-2)
        resting = [member for member in range(self._size) if member not in given]
        kept = self._scalars[resting] if resting else None
        metrics = self._joint.learn(batch, drawn)
        if kept is not None:
            self._scalars[resting] = kept
        errors = metrics.pop("td_error").view(self._size, -1).unbind()
        results: list[Metrics] = [{"td_error": errors[member]} for member in given]
        for name, values in metrics.items():
            numbers = values.tolist()
            for member, own in zip(given, results, strict=True):
                own[name] = numbers[member]
        return results

    def _filled(self, given: dict[int, Any]) -> list[Any]:
        filler = next(iter(given.values()))
        return [given.get(member, filler) for member in range(self._size)]

    def _join_batches(self, batches: Sequence[Batch]) -> Any:
        joint = self._joint
        batch = _JointBatch(
            {name: join_tensors([each[name] for each in batches]) for name in _FIELDS}
        )
        batch.weights = torch.stack([each.weights for each in batches])
        if any("discount" in each for each in batches):
            gamma = torch.full_like(batches[0].weights, joint.gamma, dtype=joint.float_dtype)
            discounts = [per_row(each.get("discount", gamma), "discount") for each in batches]
            batch["discount"] = torch.cat(discounts)
        if joint.average_reward:
            batch.steps = torch.cat([each.steps for each in batches])
        return batch
