"""Taking runs to their end side by side, where each fails alone. A lone run is a pack of one."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch

from rbtorch.training.interrupts import DeferredSignals
from rbtorch.training.lifecycle import Run, open_run
from rbtorch.training.loop import Group, SharedStreamError
from rbtorch.training.messages import RunLog
from rbtorch.training.packs.rules import Kind, agents_kind, first_difference, runs_kind
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.request import Request
from rbtorch.training.watchdog import HungEnvironmentError

log = logging.getLogger(__name__)


def run_pack(requests: Sequence[Request]) -> None:
    """Train each run from its checkpoint. Those that prove not to fit follow in further packs."""
    packs = [list(requests)]
    while packs:
        members = [_Member(request) for request in packs.pop(0)]
        config = members[0].request.config
        # What runs between the steps draws from neither the caller's streams nor a trainer's.
        streams = GlobalStreams(config.seed % 2**32, config.device)
        with _own_threads(config.threads), streams, RunLog().listening(), ExitStack() as stack:
            for member in members:
                stack.callback(member.close)
                member.open()
            if misfits := _close_misfits(_still_open(members)):
                packs.append(misfits)
            with DeferredSignals() as signals:
                packs += _train(members, signals)


class _Member:
    """One run, with its messages in its own log. An error of its own closes it, and no other."""

    run: Run

    def __init__(self, request: Request) -> None:
        self.request, self.log = request, RunLog(request.name)
        self.kind: Kind = "pack=1"
        self.is_open = True
        self.is_training = False
        self._parts = ExitStack()

    def open(self) -> None:
        config = self.request.config
        with self.turn():
            self.run = self._parts.enter_context(open_run(self.request, self.log))
            self.run.trainer.turn.on_enter = self.log.take_over
            if config.pack > 1:
                self.kind = runs_kind(config, agents_kind(self.run.trainer.agent))
                if not self.is_packed and not self.request.name:  # A sweep has said so.
                    log.info(f"pack={config.pack} has no effect: {self.kind}.")

    @property
    def is_packed(self) -> bool:
        return isinstance(self.kind, tuple)

    def start(self) -> None:
        with self.turn():
            self.run.start()
            self.is_training = True

    def end(self, how: Callable[[Run], None]) -> None:
        with self.turn():
            self.is_training = False
            how(self.run)
            self.close()

    def close(self) -> None:
        self.is_open = self.is_training = False
        vars(self).pop("run", None)  # Frees its buffer while the others go on.
        self._parts.close()

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self.log.listening():
            try:
                yield
            except Exception as error:
                cause = self.run.fail(error) if self.is_training else error
                try:
                    self.close()
                except Exception:
                    log.debug("Closing the run failed too.", exc_info=True)
                self.request.on_error(cause)


def _still_open(members: list[_Member]) -> list[_Member]:
    return [member for member in members if member.is_open]


def _close_misfits(members: list[_Member]) -> list[Request]:
    """Those that cannot be with the first, as when the seed decides the size of a space."""
    misfits = [m for m in members[1:] if not m.is_packed or m.kind != members[0].kind]
    if misfits:
        setting = first_difference(members[0].kind, misfits[0].kind)
        log.info(f"{len(misfits)} of a pack's jobs will run apart: they differ in {setting}.")
    for member in misfits:
        with member.turn():
            member.close()
    return [member.request for member in misfits]


def _train(members: list[_Member], signals: DeferredSignals) -> list[list[Request]]:
    """Returns the packs in which unfinished runs have to go on."""
    try:
        for member in _still_open(members):
            member.start()
        while going := _still_open(members):
            _train_until_one_ends(going, signals)
    except (KeyboardInterrupt, SystemExit):
        for member in members:
            if member.is_training:
                member.end(Run.interrupt)
        raise
    except SharedStreamError:
        log.warning(
            "An environment or sampler drew from a global random stream, which a pack's jobs "
            "cannot share. They go on from their checkpoints, with the suspects one at a time."
        )
        for member in going:
            member.end(Run.abandon)
        return _split([member.request for member in going])
    except Exception as error:  # Of the pack as a whole, as when its stacks do not fit in memory.
        for member in _still_open(members):
            with member.turn():
                raise error
    return []


def _train_until_one_ends(members: list[_Member], signals: DeferredSignals) -> None:
    trainers = [member.run.trainer for member in members]
    group = Group(trainers, packed=members[0].is_packed)
    while _catch_up(members, signals):
        befores = [trainer.step for trainer in trainers]
        with members[0].log.listening():
            group.advance([each.run.next_stop() for each in members], signals.pending)
        for member, before in zip(members, befores, strict=True):
            with member.turn():
                if isinstance(error := member.run.trainer.turn.error, HungEnvironmentError):
                    member.end(Run.stop_without_environments)
                elif error:
                    raise error
                else:
                    member.run.note_what_is_due(before)
    for member in _still_open(members):
        if member.run.is_at_end:
            member.end(Run.finish)
        elif member.run.was_asked_to_stop:
            member.end(Run.stop)


def _catch_up(members: list[_Member], signals: DeferredSignals) -> bool:
    """Do all that is due, and return whether all can go on. A signal does not wait for it."""
    while True:
        for member in _still_open(members):
            with member.turn():
                member.run.do_what_is_due(signals.pending)
        if not signals.pending():
            break
        for member in _still_open(members):
            with member.turn():
                member.run.checkpoint_now()
        signals.deliver()
    return all(m.is_open and not (m.run.is_at_end or m.run.was_asked_to_stop) for m in members)


def _split(requests: list[Request]) -> list[list[Request]]:
    """By what may have drawn, so that jobs with another environment or sampler stay together."""
    groups: dict[str, list[Request]] = {}
    for request in requests:
        groups.setdefault(repr([request.config.env, request.config.sampler]), []).append(request)
    return list(groups.values()) if len(groups) > 1 else [[request] for request in requests]


@contextmanager
def _own_threads(threads: int) -> Iterator[None]:
    """The run's thread count, with the caller's back afterwards."""
    callers_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(callers_threads)
