"""One run from start to end: the loop, and all that happens around it at intervals."""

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
from rbtorch.training.config.allowed_targets import make_importable
from rbtorch.training.config.build import load_buffer
from rbtorch.training.config.keys import Config
from rbtorch.training.evaluation import Evaluator, Statistics, observation_statistics, save_weights
from rbtorch.training.interrupts import DeferredSignals
from rbtorch.training.loop import Trainer
from rbtorch.training.messages import logging_to_file, one_line, write_report_or_warn
from rbtorch.training.random_streams import GlobalStreams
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


def run(config: Config, folder: RunFolder) -> None:
    """Train in `folder`, from its checkpoint if it has one."""
    config = make_importable(config, folder.path)
    with ExitStack() as stack:
        stack.enter_context(_own_threads(config.threads))
        # What runs between the steps draws from neither the caller's streams nor the trainer's.
        stack.enter_context(GlobalStreams(config.seed % 2**32, config.device))
        # All that can be wrong with the config shows here, before anything is written.
        trainer = Trainer(config)
        stack.enter_context(closing(trainer.collector))
        evaluator = Evaluator(config, config.eval.episodes, trainer.collector.resumables[0].env)
        stack.enter_context(closing(evaluator))
        folder.path.mkdir(parents=True, exist_ok=True)
        stack.enter_context(folder.claimed())
        stack.enter_context(logging_to_file(folder.log))
        Run(config, folder, trainer, evaluator).execute(stack.enter_context(DeferredSignals()))


class Run:
    """Drives a trainer to the last step, and leaves a whole run folder however that ends."""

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

    def execute(self, signals: DeferredSignals) -> None:
        self.folder.write_config(self.config)
        self._write_summary("running")
        log.info(self._opening_line())
        if self.config.warmup >= self.config.steps:
            log.warning(f"The run ends within warmup={self.config.warmup}: nothing will be learnt.")
        self.wandb = WandbSink(self.config, self.folder.path, self.wandb_id)
        self.wandb_id = self.wandb.run_id
        try:
            self._train(signals)
        except (KeyboardInterrupt, SystemExit):
            resume = shlex.quote(f"resume={self.folder.path}")
            log.info(f"Stopped at step {self.trainer.step:,}. To continue: rbtorch train {resume}")
            self._finish("interrupted")
            raise
        except Exception as error:
            cause = self._root_cause(error)
            log.debug("The run failed.", exc_info=True)
            # After a full disk, say, this fails too, and must not hide the first error.
            with suppress(Exception):
                self._finish("failed", one_line(cause))
            if cause is error:
                raise
            raise cause from error
        self._finish("finished")

    def _opening_line(self) -> str:
        agent, reason = self.trainer.agent, self.trainer.why_not_compiled
        line = f"Training {type(agent).__name__} on {self.config.env.id}"
        if isinstance(agent, LinearActorCritic):
            line += f" by the torch path ({reason})" if reason else " by the compiled path (Numba)"
        return f"{line} in {self.folder.path}"

    def _train(self, signals: DeferredSignals) -> None:
        # Importing Rich draws from `random`, so it waits until the caller's stream is put away.
        from rbtorch.training.sinks.console import ProgressDisplay

        trainer, steps = self.trainer, self.config.steps
        intervals = [self.log_every, self.eval_every, self.checkpoint_every, self.frozen_every]
        # Jobs of a sweep share one terminal, where their bars would overwrite each other.
        progress = ProgressDisplay(steps, bar=not (self.folder.path.parent / MANIFEST).exists())
        sinks: list[Any] = [JsonlSink(self.folder.metrics), self.wandb, progress]
        with closing(progress):
            while trainer.step < steps:
                before = trainer.step
                stops = [(before // every + 1) * every for every in intervals if every]
                trainer.advance(min([steps, *stops]), signals.pending)
                if self._frozen_is_due(before):
                    self._measure_frozen()
                evaluate = self._due(self.eval_every, before)
                if evaluate or self._due(self.log_every, before):
                    metrics = self._metrics(evaluate, self._due(self.replay_every, before))
                    for sink in sinks:
                        sink.log(metrics)
                progress.show(trainer.step)
                if signals.pending() or self._due(self.checkpoint_every, before):
                    self._checkpoint()
                    signals.deliver()

    def _due(self, every: int, before: int) -> bool:
        """Whether the run has ended, or passed a multiple of `every`, since step `before`."""
        step = self.trainer.step
        return step >= self.config.steps or (every > 0 and step // every > before // every)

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
        return observation_statistics(self.trainer.collector.envs[0])

    def _checkpoint(self) -> None:
        self.trainer.check_parameters()
        state = {**self.trainer.get_state(), "score": self.score}
        # The weights come first: a run resumed at its last step would not write them again.
        save_weights(self.folder.weights, self.trainer.agent, self._statistics())
        save_checkpoint(self.folder.checkpoint, state, self.trainer.buffer)
        self._write_summary("running")

    def _root_cause(self, error: Exception) -> Exception:
        """Parameters that turned NaN often show first as a bad action or priority."""
        try:
            self.trainer.check_parameters()
        except FloatingPointError as divergence:
            return divergence
        return error

    def _finish(self, status: str, error: str | None = None) -> None:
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


@contextmanager
def _own_threads(threads: int) -> Iterator[None]:
    """The run's thread count, with the caller's back afterwards."""
    callers_threads = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(callers_threads)
