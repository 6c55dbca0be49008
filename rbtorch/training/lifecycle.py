"""One run from start to end: all that happens around the loop, at intervals."""

import logging
import shlex
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import torch

from rbtorch._run_files import MANIFEST
from rbtorch.agents import LinearActorCritic
from rbtorch.diagnostics.schedule import fewest_steps_between_frozen, gradient_batches
from rbtorch.training.checkpoint import buffer_file, load_checkpoint, save_checkpoint
from rbtorch.training.config.build import load_buffer
from rbtorch.training.config.keys import Config
from rbtorch.training.evaluation import Evaluator, Statistics, observation_statistics, save_weights
from rbtorch.training.loop import Trainer
from rbtorch.training.messages import RunLog, one_line, write_report_or_warn
from rbtorch.training.run_folder import RunFolder, write_json
from rbtorch.training.sinks.jsonl import JsonlSink
from rbtorch.training.sinks.wandb import WandbSink

log = logging.getLogger(__name__)

#: Working them out takes as long as ten updates of a small network.
MIN_STEPS_BETWEEN_REPLAY_METRICS = 2000
#: The metric under which each of the evaluator's figures is logged.
_EVAL_METRICS = {
    "eval_return": "eval/return",
    "eval_return_std": "eval/return_std",
    "average_reward": "eval/average_reward",
    "optimal_average_reward": "eval/optimal_average_reward",
}


@contextmanager
def open_run(config: Config, folder: RunFolder, run_log: RunLog) -> Iterator["Run"]:
    """Build a run's parts and claim its folder, until the `with` ends."""
    with ExitStack() as stack:
        # All that can be wrong with the config shows here, before anything is written.
        trainer = Trainer(config)
        stack.enter_context(closing(trainer.collector))
        evaluator = Evaluator(config, config.eval.episodes, trainer.collector.resumables[0].env)
        stack.enter_context(closing(evaluator))
        folder.path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(folder.claimed())
        stack.enter_context(run_log.kept_in(folder.log))
        yield Run(config, folder, trainer, evaluator)


class Run:
    """A trainer at its folder's checkpoint, if it has one, and what is due as it advances.

    After `start`, each way to end leaves a whole run folder.
    """

    def __init__(
        self, config: Config, folder: RunFolder, trainer: Trainer, evaluator: Evaluator
    ) -> None:
        self.config, self.folder, self.trainer, self.evaluator = config, folder, trainer, evaluator
        self.log_every = _interval(config.log_every, config.steps, times=100)
        self.replay_every = self.log_every
        if config.log_every == "auto":
            self.replay_every *= -(-MIN_STEPS_BETWEEN_REPLAY_METRICS // self.log_every)
        evaluations = 100 if evaluator.is_exact else 10
        self.eval_every = _interval(config.eval.every, config.steps, times=evaluations)
        self.checkpoint_every = _interval(config.checkpoint_every, config.steps, times=10)
        self.frozen_every = _interval(config.monitor.frozen_every, config.steps, times=10)
        if config.monitor.frozen_every == "auto":
            fewest = fewest_steps_between_frozen(config.updates / config.update_every)
            self.frozen_every = max(self.frozen_every, fewest)
        #: The latest evaluation, with the step at which it was made.
        self.score: dict[str, Any] = {}
        self._restore()
        self._checkpointed_step: int | None = None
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
            self.score = state["score"]
            log.info(f"Resuming from step {self.trainer.step:,}.")
        elif self.folder.metrics.exists():
            if self.folder.read_summary().get("status") == "finished":
                raise ValueError(f"{self.folder.path} cannot be continued: its checkpoint is gone")
            log.info("The run stopped before its first checkpoint, so it starts again.")
        self.folder.drop_metrics_after(self.trainer.step)

    def start(self) -> None:
        # Importing Rich draws from `random`, so it waits until the caller's stream is put away.
        from rbtorch.training.sinks.console import ProgressDisplay

        self.folder.write_config(self.config)
        self._write_summary("running")
        log.info(self._opening_line())
        if self.config.warmup >= self.config.steps:
            log.warning(f"The run ends within warmup={self.config.warmup}: nothing will be learnt.")
        self.wandb = WandbSink(self.config, self.folder.path, self.wandb_id)
        self.wandb_id = self.wandb.run_id
        # Jobs of a sweep share one terminal, where their bars would overwrite each other.
        in_sweep = (self.folder.path.parent / MANIFEST).exists()
        self.progress = ProgressDisplay(self.config.steps, bar=not in_sweep)
        self._sinks: list[Any] = [JsonlSink(self.folder.metrics), self.wandb, self.progress]

    @property
    def is_at_end(self) -> bool:
        return self.trainer.step >= self.config.steps

    def next_stop(self) -> int:
        """The first step at which something may be due."""
        intervals = [self.log_every, self.eval_every, self.checkpoint_every, self.frozen_every]
        stops = [(self.trainer.step // every + 1) * every for every in intervals if every]
        return min([self.config.steps, *stops])

    def do_what_is_due(self, before: int) -> None:
        """After the trainer has advanced from step `before`."""
        if self._frozen_is_due(before):
            self._measure_frozen()
        evaluate = self._due(self.eval_every, before)
        if evaluate or self._due(self.log_every, before):
            metrics = self._metrics(evaluate, self._due(self.replay_every, before))
            for sink in self._sinks:
                sink.log(metrics)
        self.progress.show(self.trainer.step)
        if self._due(self.checkpoint_every, before):
            self._checkpoint()

    def checkpoint_now(self) -> None:
        if self._checkpointed_step != self.trainer.step:
            self._checkpoint()

    def finish(self) -> None:
        self._end("finished")

    def interrupt(self) -> None:
        self.progress.close()
        resume = shlex.quote(f"resume={self.folder.path}")
        log.info(f"Stopped at step {self.trainer.step:,}. To continue: rbtorch train {resume}")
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
        self.progress.close()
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
        agent, monitor, config = self.trainer.agent, self.trainer.monitor, self.config
        if monitor is not None:
            self.trainer.check_parameters()
            batches = gradient_batches(self.frozen_every * config.updates / config.update_every)
            with torch.random.fork_rng(devices=[]):
                monitor.measure_frozen(
                    td_error=agent.td_error, gradient=agent.gradient, gradient_batches=batches
                )

    def _metrics(self, evaluate: bool, replay: bool) -> dict[str, float]:
        self.trainer.check_parameters()
        metrics = {"step": self.trainer.step, **self.trainer.take_metrics(replay=replay)}
        if evaluate:
            score = self.evaluator.score(self.trainer.agent, self._statistics())
            self.score = {**score, "eval_step": self.trainer.step} if score else {}
            metrics |= {name: score[key] for key, name in _EVAL_METRICS.items() if key in score}
        return metrics

    def _statistics(self) -> Statistics:
        return self.trainer.collector.ask_first(observation_statistics)

    def _checkpoint(self) -> None:
        self.trainer.check_parameters()
        state = {**self.trainer.get_state(), "score": self.score}
        # The weights come first: a run resumed at its last step would not write them again.
        save_weights(self.folder.weights, self.trainer.agent, self._statistics())
        save_checkpoint(self.folder.checkpoint, state, self.trainer.buffer)
        self._checkpointed_step = self.trainer.step
        self._write_summary("running")

    def _root_cause(self, error: Exception) -> Exception:
        """Parameters that turned NaN often show first as a bad action or priority."""
        try:
            self.trainer.check_parameters()
        except FloatingPointError as divergence:
            divergence.__cause__ = error
            return divergence
        return error

    def _end(self, status: str, error: str | None = None) -> None:
        self.progress.close()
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
        trainer = self.trainer
        summary = {
            "status": status,
            "error": error,
            "steps": trainer.step,
            "updates": trainer.updates,
            "steps_per_second": trainer.step / trainer.seconds if trainer.seconds else None,
            "compiled": trainer.why_not_compiled is None,
            **self.score,
            "replay": replay or {},
            "wandb_id": self.wandb_id,
        }
        write_json(self.folder.summary, summary)


def _interval(setting: int | str, steps: int, *, times: int) -> int:
    return max(steps // times, 100) if setting == "auto" else int(setting)
