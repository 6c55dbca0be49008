"""Advancing several trainers' loops side by side, with one call to their agents for all."""

from collections.abc import Callable, Sequence
from typing import Any

from rbtorch.agents.packed.pack import AgentPack
from rbtorch.training.loop import Trainer, timing
from rbtorch.training.random_streams import GlobalStreams


class SharedStreamError(Exception):
    """A member drew from a global random stream, so what any member did last cannot be kept."""


class Lockstep:
    """A fixed set of trainers. `on_turn(member)` is called before a member's own code runs.

    Without `packed` there is one trainer, which calls its agent itself. That rounds differently.

    Swapping in each member's global random streams would cost more than its step. So several
    members get one set, which they must leave untouched. An environment that is known to draw
    brings its own: see `ResumableEnv`.
    """

    def __init__(
        self, trainers: Sequence[Trainer], on_turn: Callable[[int], None], *, packed: bool
    ) -> None:
        self._trainers, self._on_turn = trainers, on_turn
        config = trainers[0].config
        agents = [trainer.agent for trainer in trainers]
        self._agents = AgentPack(agents, config.batch_size) if packed else None
        self._shared = GlobalStreams(0, config.device) if len(trainers) > 1 else None

    def advance(
        self, untils: Sequence[int], should_stop: Callable[[], bool]
    ) -> dict[int, Exception]:
        """`Trainer.advance` for each member. Returns the errors of those that failed."""
        if self._agents is None:
            self._on_turn(0)
            try:
                self._trainers[0].advance(untils[0], should_stop)
            except Exception as error:
                return {0: error}
            return {}
        with self._shared or self._trainers[0].streams, timing(self._trainers), self._agents.held():
            errors = self._answer_calls(self._agents, untils, should_stop)
        if self._shared and self._shared.drawn_from(count_torch=True):
            raise SharedStreamError
        return errors

    def _answer_calls(
        self, agents: AgentPack, untils: Sequence[int], should_stop: Callable[[], bool]
    ) -> dict[int, Exception]:
        pairs = zip(self._trainers, untils, strict=True)
        loops = [trainer.loop(until, should_stop) for trainer, until in pairs]
        members = range(len(loops))
        errors: dict[int, Exception] = {}
        waiting: dict[str, dict[int, Any]] = {"collect": {}, "update": {}}
        results: list[Any] = [None] * len(loops)
        answered: Any = members
        while answered:
            for member in answered:
                self._on_turn(member)
                try:
                    if isinstance(results[member], Exception):
                        raise results[member]
                    if call := loops[member].send(results[member]):
                        waiting[call[0]][member] = call[1]
                except Exception as error:
                    errors[member] = error
            # An update waits until no member can act, so it is shared even by those out of step.
            if answered := waiting["collect"]:
                waiting["collect"] = {}
                arguments = [answered.get(member, (None, 0, False)) for member in members]
                results = agents.collect(*zip(*arguments, strict=True))
            elif answered := waiting["update"]:
                waiting["update"] = {}
                results = agents.update([answered.get(member, [None])[0] for member in members])
        return errors
