"""One run from start to end: all that happens around the loop, at intervals."""

import logging
import shlex
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import torch

from rbtorch import __version__
from rbtorch._run_files import MANIFEST
from rbtorch.agents import LinearActorCritic
from rbtorch.diagnostics.schedule import fewest_steps_between_frozen, gradient_batches
from rbtorch.training.checkpoint import buffer_file, load_checkpoint, save_checkpoint
from rbtorch.training.config.build import load_buffer
from rbtorch.training.environments.lost import Lost
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.evaluation.evaluator import Evaluator, Stopped
from rbtorch.training.evaluation.in_run import Evaluations, evaluation_interval
from rbtorch.training.messages import RunLog, one_line, write_report_or_warn
from rbtorch.training.normalisation import normalising_wrappers
from rbtorch.training.policies.initial import initial_weights
from rbtorch.training.request import Request
from rbtorch.training.run_folder import write_json
from rbtorch.training.sinks.callback import CallbackSink
from rbtorch.training.sinks.jsonl import JsonlSink
from rbtorch.training.sinks.tensorboard import TensorBoardSink, require_tensorboard
from rbtorch.training.sinks.wandb import WandbSink
from rbtorch.training.trainer import Trainer
from rbtorch.training.watchdog import HungEnvironmentError

log = logging.getLogger(__name__)

#: Working them out takes as long as ten updates of a small network.
MIN_STEPS_BETWEEN_REPLAY_METRICS = 2000
#: With many environments, they are also at least this many steps of all of them apart.
_VECTOR_STEPS = 250


@contextmanager
def open_run(request: Request, run_log: RunLog) -> Iterator["Run"]:
    """Build a run's parts and claim its folder, until the `with` ends."""
    config, folder = request.config, request.folder
    with ExitStack() as stack:
        # All that can be wrong with the config shows here, before anything is written.
        if config.tensorboard:
            require_tensorboard()
        initial = initial_weights(config, folder)
        trainer = Trainer(config, initial)
        stack.enter_context(closing(trainer.collector))
        if folder.spaces.exists() and (reason := Spaces.load(folder.spaces).misfit(trainer.spaces)):
            raise ValueError(f"the environment is not the one that the run began with: {reason}")
        is_vector = config.env.vector != "copies"
        training_env = None if is_vector else trainer.collector.envs.inner[0].env
        episodes, has_memory = config.eval.episodes, trainer.collector.state is not None
        evaluator = Evaluator(config, episodes, trainer.spaces, training_env, has_memory=has_memory)
        stack.enter_context(closing(evaluator))
        folder.path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(folder.claimed())
        stack.enter_context(run_log.kept_in(folder.log))
        if initial is not None:
            initial.write(folder.initial)
        if config.env.is_own:
            trainer.spaces.save(folder.spaces)
        yield Run(request, trainer, evaluator)


class Run:
    """A trainer at its folder's checkpoint, if it has one, and what is due as it advances.

    After `start`, each way to end leaves a whole run folder.
    """

    def __init__(self, request: Request, trainer: Trainer, evaluator: Evaluator) -> None:
        config, folder = request.config, request.folder
        self.config, self.folder, self.trainer = config, folder, trainer
        self._evaluations = Evaluations(trainer, evaluator, folder)
        self._callback = CallbackSink(request.callback)
        self._tensorboard: TensorBoardSink | None = None
        envs = config.env.num_envs
        self.log_every = _interval(config.log_every, config.steps // 100, 10 * envs)
        self.replay_every = self.log_every
        if config.log_every == "auto":
            fewest = max(MIN_STEPS_BETWEEN_REPLAY_METRICS, _VECTOR_STEPS * envs)
            self.replay_every *= -(-fewest // self.log_every)
        self.eval_every = evaluation_interval(config, is_exact=evaluator.is_exact)
        self.checkpoint_every = _interval(config.checkpoint_every, config.steps // 10, 100 * envs)
        self.frozen_every = _interval(config.monitor.frozen_every, config.steps // 10)
        if config.monitor.frozen_every == "auto":
            # Acting costs about as much for many environments as for one.
            fewest = envs * fewest_steps_between_frozen(envs * config.updates / config.update_every)
            self.frozen_every = max(self.frozen_every, fewest)
        #: The line of metrics that is due. A checkpoint keeps one whose evaluation was cut short.
        self._line: dict[str, float] | None = None
        self._evaluation_is_due = self._checkpoint_is_due = False
        self._restore()
        self._checkpointed_step: int | None = None
        self._resumed_step = trainer.step
        self.wandb_id = folder.read_summary().get("wandb_id") or uuid.uuid4().hex[:12]

    def _restore(self) -> None:
        state = load_checkpoint(self.folder.checkpoint)
        if state is not None:
            if state["step"] >= self.config.steps + self.config.env.num_envs:
                raise ValueError(
                    f"steps={self.config.steps} is below the checkpoint's step {state['step']}"
                )
            buffer = load_buffer(self.config, buffer_file(self.folder.checkpoint, state["step"]))
            self.trainer.set_state(state, buffer)
            self._line = state.get("line")
            self._evaluation_is_due = self._checkpoint_is_due = self._line is not None
            log.info(f"Resuming from step {self.trainer.step:,}.")
        elif self.folder.metrics.exists():
            if self.folder.read_summary().get("status") == "finished":
                raise ValueError(f"{self.folder.path} cannot be continued: its checkpoint is gone")
            log.info("The run stopped before its first checkpoint, so it starts again.")
        self._evaluations.set_state(state or {})
        self.folder.drop_metrics_after(self.trainer.step - (self._line is not None))

    def start(self) -> None:
        # Importing Rich draws from `random`, so it waits until the caller's stream is put away.
        from rbtorch.training.sinks.console import ProgressDisplay

        self.folder.write_config(self.config)
        self._write_summary("running")
        log.info(self._opening_line())
        if count := self.config.actors.count:
            log.info(f"With actors.count={count}, the run will not repeat bit for bit.")
        if self.config.warmup >= self.config.steps:
            log.warning(f"The run ends within warmup={self.config.warmup}: nothing will be learnt.")
        if self.config.env.normalize == "observations" and not self.trainer.normaliser.observations:
            log.warning("env.normalize has no effect: it leaves images, choices and flags alone.")
        if not self.config.env.action_mask and self.trainer.collector.envs.offers_mask():
            log.warning(
                f"{self.config.env.id} gives an action_mask, but the run ignores it: "
                "set env.action_mask=true to keep the agent to legal actions."
            )
        self.wandb = WandbSink(self.config, self.folder.path, self.wandb_id)
        self.wandb_id = self.wandb.run_id
        # Jobs of a sweep share one terminal, where their bars would overwrite each other.
        in_sweep = (self.folder.path.parent / MANIFEST).exists()
        self.progress = ProgressDisplay(self.config.steps, bar=not in_sweep)
        self._sinks: list[Any] = [JsonlSink(self.folder.metrics), self.wandb, self.progress]
        if self.config.tensorboard:
            self._tensorboard = TensorBoardSink(self.folder)
            self._sinks.append(self._tensorboard)
        self._sinks.append(self._callback)

    @property
    def was_asked_to_stop(self) -> bool:
        return self._callback.asked_to_stop

    @property
    def is_at_end(self) -> bool:
        return self.trainer.step >= self.config.steps

    def next_stop(self) -> int:
        """The first step at which something may be due."""
        intervals = [self.log_every, self.eval_every, self.checkpoint_every, self.frozen_every]
        stops = [(self.trainer.step // every + 1) * every for every in intervals if every]
        return min([self.config.steps, *stops])

    def note_what_is_due(self, before: int) -> None:
        """After the trainer has advanced from step `before`."""
        if self._frozen_is_due(before):
            self._measure_frozen()
        evaluate = self._due(self.eval_every, before)
        if evaluate or self._due(self.log_every, before):
            self.trainer.check_parameters()
            metrics = self.trainer.take_metrics(replay=self._due(self.replay_every, before))
            self._line = {"step": self.trainer.step, **metrics}
            evaluate = self.is_at_end or (evaluate and self._evaluations.is_worthwhile)
        self._evaluation_is_due = evaluate
        self._checkpoint_is_due = self._due(self.checkpoint_every, before)

    def do_what_is_due(self, should_stop: Callable[[], bool]) -> None:
        """If `should_stop()` cuts an evaluation short, all stays due."""

        def watch(over: int, episodes: int, steps: int) -> None:
            if should_stop():
                raise Stopped
            self.progress.show_evaluation(over, episodes, steps)

        if (line := self._line) is not None:
            try:
                line |= self._evaluations.evaluate(watch) if self._evaluation_is_due else {}
            except (Stopped, HungEnvironmentError):
                return
            self._line = None
            for sink in self._sinks:
                sink.log(line)
        self.progress.show(self.trainer.step)
        if self._checkpoint_is_due:
            self._checkpoint()

    def checkpoint_now(self) -> None:
        if self._checkpointed_step != self.trainer.step:
            self._checkpoint()

    def finish(self) -> None:
        self._end("finished")

    def stop(self) -> None:
        self.checkpoint_now()
        self.interrupt()

    def stop_without_environments(self) -> None:
        """After a call to them hung. The agent and the buffer are sound, so they are saved."""
        collector: Any = self.trainer.collector
        log.warning(f"Giving up: {self.trainer.turn.error}.")
        # The policy would be of no use without the statistics of such wrappers.
        if not normalising_wrappers(collector.envs.first):
            collector.envs = Lost(collector.envs)
            self.checkpoint_now()
        self.interrupt()

    def interrupt(self) -> None:
        self.progress.close()
        resume = f"resume={self.folder.path}"
        how = f"rbtorch train {shlex.quote(resume)}"
        if self.config.env.is_own:
            how = f"train({resume!r}, env=...)"
        saved = self._checkpointed_step or self._resumed_step
        stopped = f"Stopped at step {saved:,}."
        if saved != self.trainer.step:
            stopped = f"Stopped without a new checkpoint, so the run stands at step {saved:,}."
        log.info(f"{stopped} To continue: {how}")
        self._end("interrupted")

    def fail(self, error: Exception) -> Exception:
        """Returns the error to show."""
        cause = self._root_cause(error)
        log.debug("The run failed.", exc_info=error)
        # After a full disk, say, this fails too, and must not hide the first error.
        with suppress(Exception):
            self._end("failed", one_line(cause))
        return cause

    def abandon(self) -> None:
        """End without a word, for a run that is about to start again from its checkpoint."""
        self._close_displays()
        self.wandb.close("interrupted")
        self._write_summary("interrupted")

    def _opening_line(self) -> str:
        agent, reason = self.trainer.agent, self.trainer.why_not_compiled
        line = f"Training {type(agent).__name__} on {self.config.env.id}"
        if isinstance(agent, LinearActorCritic):
            line += f" by the torch path ({reason})" if reason else " by the compiled path (Numba)"
        return f"{line} in {self.folder.path}"

    def _due(self, every: int, before: int) -> bool:
        """Whether the run has ended, or passed a multiple of `every`, since step `before`."""
        return self.is_at_end or (every > 0 and self.trainer.step // every > before // every)

    def _frozen_is_due(self, before: int) -> bool:
        monitor = self.trainer.monitor
        if monitor is None or not self.frozen_every or not self.trainer.updates:
            return False
        # A long run does not wait a tenth of its length for the first figures.
        is_first = self.config.monitor.frozen_every == "auto" and not monitor.has_frozen_figures
        intervals = [self.frozen_every, self.replay_every] if is_first else [self.frozen_every]
        return any(self._due(every, before) for every in intervals)

    def _measure_frozen(self) -> None:
        trainer, monitor, config = self.trainer, self.trainer.monitor, self.config
        if monitor is not None:
            self.trainer.check_parameters()
            batches = gradient_batches(self.frozen_every * config.updates / config.update_every)
            with torch.random.fork_rng(devices=[]):
                monitor.measure_frozen(
                    td_error=trainer.td_error,
                    gradient=trainer.gradient,
                    gradient_batches=batches,
                    sequences=trainer.agent.sequence_length is not None,
                )

    def _checkpoint(self) -> None:
        self.trainer.check_parameters()
        state = {**self.trainer.get_state(), **self._evaluations.get_state(), "line": self._line}
        # The weights come first: a run resumed at its last step would not write them again.
        self.trainer.weights().write(self.folder.weights)
        save_checkpoint(self.folder.checkpoint, state, self.trainer.buffer)
        self._checkpointed_step, self._checkpoint_is_due = self.trainer.step, self._line is not None
        self._write_summary("running")

    def _root_cause(self, error: Exception) -> Exception:
        """Parameters that turned NaN often show first as a bad action or priority."""
        try:
            self.trainer.check_parameters()
        except FloatingPointError as divergence:
            divergence.__cause__ = error
            return divergence
        return error

    def _close_displays(self) -> None:
        self.progress.close()
        if self._tensorboard is not None:
            self._tensorboard.close()

    def _end(self, status: str, error: str | None = None) -> None:
        self._close_displays()
        self._write_summary("running" if status == "finished" else status, error)
        try:
            replay = {}
            if monitor := self.trainer.monitor:
                diagnostics = monitor.to_dict()
                write_json(self.folder.diagnostics, diagnostics)
                self.wandb.log_charts(self.trainer.step, diagnostics)
                replay = {probe: stats.to_dict() for probe, stats in monitor.summary().items()}
        finally:
            self.wandb.close(status)
        self._write_summary(status, error, replay)
        if self.config.report:
            write_report_or_warn(self.folder.path)

    def _write_summary(self, status: str, error: str | None = None, replay: Any = None) -> None:
        trainer, saved = self.trainer, self._checkpointed_step or self._resumed_step
        summary = {
            "status": status,
            "error": error,
            "steps": saved if status == "interrupted" else trainer.step,
            "updates": trainer.updates,
            "steps_per_second": trainer.step / trainer.seconds if trainer.seconds else None,
            "compiled": trainer.why_not_compiled is None,
            "train_seconds": trainer.seconds,
            **self._evaluations.summary,
            "replay": replay or {},
            "wandb_id": self.wandb_id,
            "rbtorch_version": __version__,
        }
        write_json(self.folder.summary, summary)


def _interval(setting: int | str, *lower_bounds: int) -> int:
    return max(100, *lower_bounds) if setting == "auto" else int(setting)
