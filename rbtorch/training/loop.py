"""The one training loop: act, store, sample, update. It serves a lone run and a pack alike."""

import time
from collections.abc import Callable, Sequence

from numba.core.event import install_timer

from rbtorch.agents.packed.pack import AgentPack
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.trainer import Trainer


def train(runs: Sequence[Trainer], pack: AgentPack | None, should_stop: Callable[[], bool]) -> None:
    """Train each run until its step `run.until`.

    A lone run is a group of one, with no pack. A pack makes one torch call for all of its runs,
    and returns a stand-in for each agent's method. An error inside `with run.turn` ends that
    run alone.
    """
    while True:
        acting = [run for run in runs if run.step < run.until and not run.updates_due]
        acting = [] if should_stop() else acting
        if acting and not runs[0].actors:
            observations = {}
            for run in acting:
                with run.turn:
                    vars(run.agent)["collected_steps"] = run.step
                    observations[run] = run.normaliser.observe(run.collector.obs)
            warm = {run.agent: obs for run, obs in observations.items() if not run.acts_at_random}
            shared = pack.select_actions(warm) if pack else {}
            for run, obs in observations.items():
                with run.turn:
                    agent = run.agent
                    own = agent.select_actions if agent in warm else agent.select_warmup_actions
                    actions, state, extras = shared.get(agent, own)(obs, run.collector.state)
                    # This steps the environments, stores the transitions and resets the state.
                    count_steps(run, run.collector.step(actions, state, extras, run.store))

        elif acting and (actors := runs[0].actors):
            # Other processes have done the above, and send their transitions. This is a lone run.
            with (run := runs[0]).turn:
                room = run.until - run.step
                steps = actors.receive(run.buffer, run.normaliser, run.step, run.updates, room)
                count_steps(run, steps)
                run.agent.collected_steps = run.step

        elif learning := [run for run in runs if run.updates_due]:
            batches = {}
            for run in learning:
                with run.turn:
                    batches[run] = run.normaliser.batch(run.sample())
            shared = pack.update({run.agent: each for run, each in batches.items()}) if pack else {}
            for run, batch in batches.items():
                with run.turn:
                    metrics = shared.get(run.agent, run.agent.update)(batch)
                    # The TD errors become priorities and go to the monitor. The rest is logged.
                    run.record_update(batch, metrics)
                    run.updates_due -= 1

        else:
            return


def count_steps(run: Trainer, steps: int) -> None:
    """Work out the updates that are due. Many steps can pass several multiples of `every`."""
    config, every = run.config, run.config.update_every
    rounds = (run.step + steps) // every - max(run.step, config.warmup) // every
    run.step, run.updates_due = run.step + steps, max(rounds, 0) * config.updates


def train_alone(run: Trainer, until: int) -> Trainer:
    """Train one run to a step, with no logging, evaluation or checkpoints."""
    group = Group([run])
    while run.step < until:
        group.advance([until])
        if run.turn.error:
            raise run.turn.error
    return run


class SharedStreamError(Exception):
    """A member drew from a global RNG, so what any member did last cannot be kept."""


class Group:
    """Runs the loop for a fixed set of trainers, with their global RNGs and their clocks.

    Swapping in each member's global RNGs would cost more than its step. So several members get
    one set, which they must leave untouched. An environment that is known to draw brings its own:
    see `ResumableEnv`.
    """

    def __init__(self, runs: Sequence[Trainer], *, packed: bool = False) -> None:
        self._runs = runs
        self._pack = AgentPack([run.agent for run in runs]) if packed else None
        self._shared = GlobalStreams(0, runs[0].config.device) if len(runs) > 1 else None

    def advance(self, untils: Sequence[int], should_stop: Callable[[], bool] = bool) -> None:
        """Train for a short while, and no further than each run's step in `untils`.

        Where this returns and is called again makes no difference to what is learnt. A run that
        fails has its exception in `run.turn.error`.
        """
        first, started = self._runs[0], time.perf_counter()
        compiling: list[float] = []
        with self._shared or first.streams, install_timer("numba:compiler_lock", compiling.append):
            if first.can_take_compiled_steps:
                with first.turn:
                    first.take_compiled_steps(untils[0])
            else:
                for run, until in zip(self._runs, untils, strict=True):
                    run.until = min(until, run.end_of_slice)
                if self._pack:
                    self._pack.follow_members()
                train(self._runs, self._pack, should_stop)
            for run in self._runs:
                with run.turn:
                    run.report_td_errors()
        for run in self._runs:
            run.seconds += time.perf_counter() - started - sum(compiling)
        if self._shared and self._shared.drawn_from(count_torch=True):
            raise SharedStreamError
