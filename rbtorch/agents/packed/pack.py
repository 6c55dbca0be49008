"""Packs: several agents that share each torch call, and learn as each would alone."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rbtorch._checks import whole_number
from rbtorch._trees import row_count
from rbtorch.agents.base import Agent
from rbtorch.agents.packed.rules import Unpackable, overrides, why_apart
from rbtorch.agents.packed.stack import Metrics, Stack
from rbtorch.agents.packed.trial import why_not_packed
from rbtorch.replay import Batch

Collected = tuple[Any, dict[str, np.ndarray]]


class AgentPack:
    """`collect` and `update` for agents with the same `pack_key`, in one set of torch calls.

    Both take a list with an entry for each member, where None leaves that member out. They return
    such a list: the member's own result, None, or the exception that it raised, which harms no
    other member. A call costs the same however many are left out, so build a new pack from the
    others once a member has finished or failed.

    Members stay ordinary agents, whose tensors are views of the pack's, and all their own methods
    work at any time. They may differ in seed, progress, learning rate and its half-life, clipping,
    temperature, exploration, `target_every`, `policy_delay` and `target_noise`. After changing any
    other setting, or adding a hook, build a new pack.

    A member rounds differently from an agent alone, but bit for bit alike in every pack, even one
    of its own, whatever its place and whoever rests. That holds on the CPU with one thread, for
    hidden layers whose widths are multiples of 4, and rests on how torch's kernels work.
    """

    def __init__(self, agents: Sequence[Agent], batch_size: int) -> None:
        """A batch of another size than `batch_size` goes to its member's own `update`."""
        self.agents: list[Any] = list(agents)
        self.batch_size = whole_number("batch_size", batch_size)
        if not self.agents or len(set(map(id, self.agents))) < len(self.agents):
            raise ValueError("a pack needs at least one agent, and each only once")
        self._is_held = False
        self._restack()
        self._acts_alone = any(overrides(agents[0], name) for name in ("collect", "act", "choose"))

    @contextmanager
    def held(self) -> Iterator[None]:
        """A promise to move no member's tensors meanwhile, which spares each call a check."""
        self._follow_members()
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False

    def collect(
        self, obs: Sequence[Any], steps: Sequence[int], warmups: Sequence[bool]
    ) -> list[Collected | Exception | None]:
        """`agent.collect(obs, step, warmup)` for each member."""
        results: list[Any] = [None] * len(self.agents)
        groups: dict[int, dict[int, Any]] = defaultdict(dict)
        calls = list(zip(self.agents, obs, steps, warmups, strict=True))
        for member, (agent, own, step, warmup) in enumerate(calls):
            if own is None:
                continue
            try:
                if warmup or self._acts_alone:
                    results[member] = agent.collect(own, step, warmup)
                else:
                    agent.steps = step
                    groups[len(own) if type(own) is np.ndarray else row_count(own)][member] = own
            except Exception as error:
                results[member] = error
        for group in groups.values():
            self._together(Stack.propose, group, _explore, results)
        return results

    def update(self, batches: Sequence[Batch | None]) -> list[Metrics | Exception | None]:
        """`agent.update(batch)` for each member, except that scalars may come as floats."""
        results: list[Any] = [None] * len(self.agents)
        groups: dict[Any, dict[int, Any]] = defaultdict(dict)
        for member, (agent, batch) in enumerate(list(zip(self.agents, batches, strict=True))):
            if batch is None:
                continue
            try:
                if batch["reward"].shape[0] != self.batch_size:
                    results[member] = agent.update(batch)
                else:
                    drawn = agent._begin_update(batch)
                    # TD3's draw also says whether the actor steps, which a group must agree on.
                    groups[drawn[1:] if type(drawn) is tuple else ()][member] = batch, drawn
            except Exception as error:
                results[member] = error
        for group in groups.values():
            self._together(Stack.learn, group, _finish_update, results)
        return results

    def _together(
        self,
        joint_call: Callable[[Stack, dict[int, Any]], list[Any]],
        group: dict[int, Any],
        own_call: Callable[[Any, Any], Any],
        results: list[Any],
    ) -> None:
        self._follow_members()
        self._stack.turn.has_stepped = False
        found: list[Any]
        try:
            found = joint_call(self._stack, group)
        except Exception as error:
            if self._stack.turn.has_stepped:  # too late for a member's rows to be the cause
                found = [error] * len(group)
            else:
                found = [_alone(joint_call, self.agents[m], given) for m, given in group.items()]
        for member, each in zip(group, found, strict=True):
            try:
                failed = isinstance(each, Exception)
                results[member] = each if failed else own_call(self.agents[member], each)
            except Exception as error:
                results[member] = error

    def _follow_members(self) -> None:
        if not (self._is_held or self._stack.is_current()):
            self._restack()

    def _restack(self) -> None:
        first, *others = self.agents
        if reason := why_not_packed(first):
            raise Unpackable(reason)
        for other in others:
            if reason := why_apart(first, other):
                raise ValueError(f"two agents cannot share a pack: {reason}")
        self._stack = Stack(self.agents)


def _explore(agent: Any, proposals: tuple[np.ndarray, ...]) -> Collected:
    return agent.actions.to_env(agent._explore_around(*proposals)), {}


def _finish_update(agent: Any, metrics: Metrics) -> Metrics:
    return metrics | agent._finish_update()


def _alone(joint_call: Callable[[Stack, dict[int, Any]], list[Any]], agent: Any, given: Any) -> Any:
    try:
        return joint_call(Stack([agent]), {0: given})[0]
    except Exception as error:
        return error
