"""Packs: several agents that share each torch call, and learn as each would alone."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from rbtorch._trees import row_count
from rbtorch.agents.base import Agent
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.packed.stack import Stack
from rbtorch.replay import Batch

#: For each member that took part in a shared call, a function to call in place of its own method.
Answers = dict[Agent, Callable[..., Any]]


class AgentPack:
    """`select_actions` and `update` for agents of one class and shape, in one set of torch calls.

    Members stay ordinary agents, whose tensors are views of the pack's, and all their own methods
    work at any time. A call costs the same however few take part, so build a new pack from the
    others once a member has finished.

    A member rounds differently from an agent alone, but bit for bit alike in every pack, even one
    of its own, whatever its place and whoever rests. That holds on the CPU with one thread, for
    hidden layers whose widths are multiples of 4, and rests on how torch's kernels work.
    """

    def __init__(self, agents: Sequence[Any]) -> None:
        self._places = {agent: place for place, agent in enumerate(agents)}
        self._stack = Stack(agents)
        self._shares_acting = type(agents[0]).select_actions is DeepAgent.select_actions

    def follow_members(self) -> None:
        """Stack the members' tensors again if any has been moved or replaced."""
        if not self._stack.is_current():
            self._stack = Stack(list(self._places))

    def select_actions(self, observations: Mapping[Any, Any]) -> Answers:
        """Explore for each member, unless the class selects its actions in a way of its own."""
        groups: dict[int, dict[Agent, Any]] = defaultdict(dict)
        for agent, obs in observations.items() if self._shares_acting else ():
            groups[row_count(obs)][agent] = obs, agent._draw_exploration(obs)
        return self._share(Stack.act, groups, lambda _, actions: (actions, None, {}))

    def update(self, batches: Mapping[Any, Batch]) -> Answers:
        """Learn for each member. Its scalar metrics come as floats."""
        groups: dict[Any, dict[Agent, Any]] = defaultdict(dict)
        for agent, batch in batches.items():
            with suppress(TypeError, ValueError):  # The member's own `update` will refuse it too.
                drawn = agent._begin_update(batch)
                # TD3's draw also says whether the actor steps, which a group must agree on.
                schedule = drawn[1:] if type(drawn) is tuple else ()
                groups[len(batch.weights), schedule][agent] = batch, drawn
        return self._share(Stack.learn, groups, lambda agent, found: found | agent._finish_update())

    def _share(self, call: Any, groups: dict[Any, dict[Agent, Any]], finish: Any) -> Answers:
        answers: Answers = {}
        for group in groups.values():
            self._stack.turn.has_stepped = False
            try:
                results = call(self._stack, {self._places[a]: each for a, each in group.items()})
            except Exception:
                if self._stack.turn.has_stepped:  # Too late for one member to be the cause.
                    raise
                # Each tries by itself, so that only the cause fails.
                answers |= {a: partial(self._alone, call, finish, a, group[a]) for a in group}
            else:
                for agent, result in zip(group, results, strict=True):
                    answers[agent] = partial(_answer, finish(agent, result))
        return answers

    def _alone(self, call: Any, finish: Any, agent: Agent, given: Any, *_: Any) -> Any:
        try:
            return finish(agent, call(Stack([agent]), {0: given})[0])
        finally:
            self.follow_members()


def _answer(result: Any, *_: Any) -> Any:
    return result
