"""The parts of one run that the training loop works on, and their state."""

import logging
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rbtorch import diagnostics
from rbtorch.agents import Agent
from rbtorch.diagnostics.schedule import UPDATES_BETWEEN_FRESH_LOOKS
from rbtorch.replay import Batch, Mixture, TorchReplayBuffer
from rbtorch.training.actors.fleet import Fleet
from rbtorch.training.collector import make_collector
from rbtorch.training.config.build import (
    Seeds,
    make_agent,
    make_buffer,
    make_hindsight,
    make_normaliser,
)
from rbtorch.training.config.keys import Config
from rbtorch.training.linear_fast_path import run_compiled, why_not_compiled
from rbtorch.training.offline import OfflineData
from rbtorch.training.policies.initial import start_from
from rbtorch.training.policies.weights import Weights
from rbtorch.training.random_streams import GlobalStreams
from rbtorch.training.tally import UPDATES_AVERAGED, Tally

log = logging.getLogger(__name__)

#: A compiled block draws all its batches at once; this bounds their memory.
_DRAWS_A_BLOCK = 2**18


class Trainer:
    """An agent, its environments, buffer and monitor, and how far they have come."""

    def __init__(self, config: Config, initial: Weights | None = None) -> None:
        self.config = config
        seeds = Seeds.split(config.seed)
        #: Swapped in whenever the agent or an environment runs.
        self.streams = GlobalStreams(seeds.torch, config.device)
        with self.streams:
            env = config.env.starting_with(initial.observation_statistics if initial else [])
            parts = config, env, seeds, self.streams.drawn_from
            self.actors = Fleet(*parts) if config.actors.count else None
            self.collector = self.actors or make_collector(*parts)
            self.spaces, example = self.collector.envs.spaces, self.collector.envs.first
            self.agent = make_agent(config, self.spaces)
            self.normaliser = make_normaliser(config, self.spaces, self.agent)
            self._hindsight = make_hindsight(config, example)
            self._offline = None
            if config.offline.data:
                self._offline = OfflineData(config, self.agent, self.spaces)
                self.normaliser.add_recording(self._offline.pieces())
            if initial is not None:
                start_from(initial, config, self.agent, self.normaliser, example)
            self._use_buffer(make_buffer(config, self.agent))
            self.why_not_compiled = why_not_compiled(config, self.agent, example, self.buffer)
            if config.compiled is True and self.why_not_compiled:
                raise ValueError(f"compiled=true is not possible: {self.why_not_compiled}")
            self.collector.start(self.agent)
        #: The transitions collected so far, and the count at which the loop returns.
        self.step = self.until = 0
        self.updates = self.updates_due = 0
        self.turn = Turn(self)
        #: Time spent in the loop: no evaluation, logging, checkpoints or compiling by Numba.
        self.seconds = 0.0
        self._measures_critic = config.monitor.enabled and config.monitor.frozen_every != 0
        self._tally = Tally()
        self._td_errors: list[Tensor] = []

    @property
    def acts_at_random(self) -> bool:
        return self.config.is_random_at(self.step)

    @property
    def end_of_slice(self) -> int:
        """The step at which the loop should pause, so that progress can be shown."""
        end = self.step + max(100, 16 * self.config.env.num_envs)
        return end if self.why_not_compiled else min(end, self._first_compiled_step)

    def sample(self) -> Batch:
        if self.agent.gamma != self.buffer.gamma:  # The agent follows a schedule of its own.
            for each in getattr(self._source, "buffers", [self.buffer]):
                each.gamma = self.agent.gamma
        if (
            self.monitor
            and self._measures_critic
            and not self.updates % UPDATES_BETWEEN_FRESH_LOOKS
        ):
            self.monitor.measure_fresh(self.td_error)
        self.buffer.sampler.before_draw(self.buffer, self.td_error)
        size, length = self.config.batch_size, self.agent.sequence_length
        if length is None:
            return self._source.sample(size)
        return self.buffer.sample_sequences(size, length, pad=True, burn_in=self.agent.burn_in)

    def record_update(self, batch: Batch, metrics: Any) -> None:
        if not isinstance(metrics, dict):
            name = type(self.agent).__name__
            raise TypeError(f"{name}.update must return a dict of what to log, not {metrics!r}")
        self.updates += 1
        self._tally.updates.append(metrics)
        td_error, priority = metrics.get("td_error"), None
        if self.agent.sequence_length is not None:
            td_error, priority = _by_sequence(td_error, metrics.get("priority"), batch.mask)
        if self.buffer.sampler.takes_priorities:
            if (priority := td_error if priority is None else priority) is None:
                raise ValueError('prioritized sampling needs a "td_error" from the agent\'s update')
            self._source.update_priorities(batch.ids, abs(priority))
        if self.monitor is not None and td_error is not None:
            self._td_errors.append(td_error)

    def report_td_errors(self) -> None:
        """Hand them over together: a call at each update would show in a small agent's time."""
        if self.monitor is not None and self._td_errors:
            self.monitor.observe_uncopied("td_error", self._td_errors)
            self._td_errors = []

    def td_error(self, batch: Batch) -> Tensor | None:
        """The agent's TD errors on a batch that has not been normalised."""
        if self.agent.sequence_length is not None and batch["reward"].ndim == 1:
            return None
        return self.agent.td_error(self.normaliser.batch(batch))

    def gradient(self, batch: Batch) -> Tensor | None:
        if self.agent.sequence_length is not None and batch["reward"].ndim == 1:
            return None
        return self.agent.gradient(self.normaliser.batch(batch))

    def weights(self) -> Weights:
        return Weights.of(self.agent, self.normaliser, self.collector.envs.wrapper_statistics())

    @property
    def can_take_compiled_steps(self) -> bool:
        return not self.why_not_compiled and self.step >= self._first_compiled_step

    @property
    def _first_compiled_step(self) -> int:
        return max(self.config.warmup, self.config.batch_size - 1, 1)

    def take_compiled_steps(self, until: int) -> None:
        """Do what the loop would do for the linear agent, a block at a time in Numba."""
        batch_size = self.config.batch_size
        steps = min(until - self.step, _DRAWS_A_BLOCK // batch_size + 1)
        agent: Any = self.agent
        env = self.collector.envs.first
        rewards, td_errors = run_compiled(agent, env, self.buffer, steps, batch_size)
        self.step += steps
        self.updates += steps
        self.collector.total_reward += float(rewards.sum())
        self._tally.updates.clear()
        self._tally.updates.append(
            {"td_error": td_errors[-UPDATES_AVERAGED:], "eta": agent.eta.clone()}
        )
        if self.monitor is not None:
            self.monitor.observe_block("td_error", td_errors)

    def _use_buffer(self, buffer: TorchReplayBuffer) -> None:
        self.buffer, buffer.hindsight = buffer, self._hindsight
        #: Adds one step of each environment to the buffer.
        self.store: Any = (
            buffer.add
            if self.normaliser.rewards is None
            else partial(_store_and_count, buffer, self.normaliser.rewards)
        )
        self._source: TorchReplayBuffer | Mixture = buffer
        if offline := self._offline:
            offline.buffer.hindsight, share = self._hindsight, self.config.offline.share
            self._source = Mixture({buffer: 1 - share, offline.buffer: share})
            self._source.counts(self.config.batch_size)  # Refuses a batch too small to share.
        is_measured = type(self.agent).td_error is not Agent.td_error
        if buffer.sampler.needs_td_error and (self.agent.sequence_length or not is_measured):
            raise ValueError(
                f"the {type(buffer.sampler).__name__} sampler needs {type(self.agent).__name__} "
                "to have a td_error method for single transitions"
            )
        try:
            enabled, ignore = self.config.monitor.enabled, self.config.monitor.ignore
            self.monitor = diagnostics.ReplayMonitor(buffer, ignore=ignore) if enabled else None
        except MemoryError:
            raise MemoryError(
                f"the monitor's record of buffer.capacity={buffer.capacity:,} transitions does not "
                "fit in memory: lower the capacity, or set monitor.enabled=false"
            ) from None

    def take_metrics(self, *, replay: bool) -> dict[str, float]:
        """What happened since the last call, and with `replay` the monitor's metrics."""
        metrics: dict[str, float] = {"train/updates": self.updates}
        if self.seconds:
            metrics["train/steps_per_second"] = self.step / self.seconds
        metrics |= self._tally.take(self.step, self.collector)
        metrics |= self.actors.take_metrics() if self.actors else {}
        if replay:
            metrics |= {f"replay/{k}": value for k, value in self.buffer.sampler.metrics().items()}
            metrics |= self.monitor.metrics() if self.monitor else {}
        return metrics

    def check_parameters(self) -> None:
        """Stop a run that has diverged, before it can replace a good checkpoint."""
        learnt = dict(self.agent.named_parameters())
        sizes = {
            name: value.abs().max().to(self.agent.device, torch.float32)
            for name, value in self.agent.state_dict().items()
            if isinstance(value, Tensor) and value.is_floating_point() and value.numel()
        }
        values = torch.stack(list(sizes.values())).tolist() if sizes else []
        for name, largest in zip(sizes, values, strict=True):
            # A buffer may hold infinite bounds on purpose, so only NaN counts there.
            if math.isnan(largest) or (name in learnt and math.isinf(largest)):
                raise FloatingPointError(
                    f"the agent's parameter {name} turned NaN or infinite by step "
                    f"{self.step:,}: lower the learning rate, or scale the rewards"
                )

    def get_state(self) -> dict[str, Any]:
        """Everything but the buffer, which is saved as a file of its own."""
        return {
            "step": self.step,
            "updates": self.updates,
            "seconds": self.seconds,
            "agent": self.agent.get_state(),
            "normaliser": self.normaliser.get_state(),
            "collector": self.collector.get_state(),
            "tally": self._tally.get_state(self.collector),
            "monitor": None if self.monitor is None else self.monitor.get_state(),
            "offline": self._offline and self._offline.get_state(),
            "streams": self.streams.get_state(),
        }

    def set_state(self, state: dict[str, Any], buffer: TorchReplayBuffer) -> None:
        self.step, self.updates, self.seconds = state["step"], state["updates"], state["seconds"]
        self._tally.set_state(state.get("tally") or {"step": self.step})
        self.normaliser.set_state(state.get("normaliser", {}))
        self._use_buffer(buffer)
        if self._offline:
            self._offline.set_state(state["offline"])
        if self.monitor is not None:
            self.monitor.set_state(state["monitor"])
        with self.streams:
            if not self.collector.restore(state["collector"]):
                buffer.truncate_episodes()
        self.agent.set_state(state["agent"])
        self.streams.set_state(state.get("streams") or {"torch": state["torch_rng"]})


class Turn:
    """A context for one run's own code. An exception in it stops that run, and is kept."""

    def __init__(self, run: Trainer) -> None:
        self._run = weakref.proxy(run)  # So that a finished run frees its buffer at once.
        self.error: Exception | None = None
        #: Called on entering, to send messages to this run's log.
        self.on_enter: Callable[[], object] = bool

    def __enter__(self) -> None:
        self.on_enter()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if not isinstance(error, Exception):
            return False
        self.error = self.error or error
        self._run.until = self._run.updates_due = 0
        return True


def _store_and_count(buffer: TorchReplayBuffer, rewards: Any, /, **transitions: Any) -> None:
    buffer.add(**transitions)
    rewards.add_step(transitions)


def _by_sequence(td_error: Any, priority: Any, mask: Any) -> tuple[Any, Any]:
    """Each sequence's mean TD error and its priority, by default the mean size of the errors."""
    if td_error is None or td_error.ndim == 1:
        return td_error, priority
    # The errors may leave out the burn-in.
    mask = torch.as_tensor(mask, device=td_error.device)[:, -td_error.shape[1] :]
    errors = td_error.where(mask, 0) / mask.sum(1, keepdim=True).clamp(min=1)
    return errors.sum(1), errors.abs().sum(1) if priority is None else priority
