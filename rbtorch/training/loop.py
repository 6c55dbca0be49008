"""The one training loop: collect, sample, update."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numba.core.event import install_timer

from rbtorch import diagnostics
from rbtorch.agents import Agent
from rbtorch.diagnostics.schedule import UPDATES_BETWEEN_FRESH_LOOKS
from rbtorch.replay import Batch, Mixture, TorchReplayBuffer
from rbtorch.samplers import Adaptive, Prioritized
from rbtorch.training.collector import make_collector
from rbtorch.training.config.build import (
    Seeds,
    make_agent,
    make_buffer,
    make_hindsight,
    make_normaliser,
)
from rbtorch.training.config.keys import Config
from rbtorch.training.environments.spaces import Spaces
from rbtorch.training.linear_fast_path import run_compiled, why_not_compiled
from rbtorch.training.normalisation import wrapper_statistics
from rbtorch.training.offline import OfflineData
from rbtorch.training.policies.initial import start_from
from rbtorch.training.policies.weights import Weights
from rbtorch.training.random_streams import GlobalStreams

log = logging.getLogger(__name__)

#: `advance` comes back after this many steps, so that progress can be shown.
_STEPS_A_SLICE = 100
#: A compiled block draws all its batches at once; this bounds their memory.
_DRAWS_A_BLOCK = 2**18
#: A logged loss is the mean over this many of the latest updates.
_UPDATES_AVERAGED = 100

#: The name of one of the agent's methods, and its arguments.
Call = tuple[str, tuple[Any, ...]]


class Trainer:
    """An agent, its environments, buffer and monitor, and how far they have come.

    Where `advance` is stopped and called again makes no difference to what is learnt.
    """

    def __init__(self, config: Config, initial: Weights | None = None) -> None:
        self.config = config
        seeds = Seeds.split(config.seed)
        #: Swapped in whenever the agent or an environment runs.
        self.streams = GlobalStreams(seeds.torch, config.device)
        with self.streams:
            torch.manual_seed(seeds.torch)  # This reaches accelerators that have not started.
            env = config.env.starting_with(initial.observation_statistics if initial else [])
            self.collector = make_collector(env, seeds, self.streams.drawn_from)
            self.spaces = Spaces.of(self.collector.envs[0])
            self.agent = make_agent(config, self.spaces)
            self.normaliser = make_normaliser(config, self.spaces, self.agent)
            self._hindsight = make_hindsight(config, self.collector.envs[0])
            self._offline = None
            if config.offline.data:
                self._offline = OfflineData(config, self.agent, self.spaces)
                self.normaliser.add_recording(self._offline.pieces())
            if initial is not None:
                start_from(initial, config, self.agent, self.normaliser, self.collector.envs[0])
            self._use_buffer(make_buffer(config, self.agent))
            self.why_not_compiled = self._why_not_compiled()
            if config.compiled is True and self.why_not_compiled:
                raise ValueError(f"compiled=true is not possible: {self.why_not_compiled}")
            self.collector.reset()
        self.step = 0
        self.updates = 0
        self._measures_critic = config.monitor.enabled and config.monitor.frozen_every != 0
        #: Time spent in `advance`: no evaluation, logging, checkpoints or compiling by Numba.
        self.seconds = 0.0
        self._latest_updates: deque[dict[str, Any]] = deque(maxlen=_UPDATES_AVERAGED)
        self._td_errors: list[torch.Tensor] = []
        self._logged_step = 0

    def advance(self, until: int, should_stop: Callable[[], bool]) -> None:
        """Train for a short while, and no further than step `until`."""
        batch_size = self.config.batch_size
        with self.streams, timing([self]):
            if self.why_not_compiled:
                self._take_steps(until, should_stop)
            elif self.step < (ready := max(self.config.warmup, batch_size - 1, 1)):
                self._take_steps(min(until, ready), should_stop)
            else:
                self._take_compiled_steps(min(until - self.step, _DRAWS_A_BLOCK // batch_size + 1))

    def loop(
        self, until: int, should_stop: Callable[[], bool]
    ) -> Generator[Call | None, Any, None]:
        """Yields each call to the agent and is sent its result, so that a pack can share the call.

        It yields None when it is done.
        """
        warmup, every, burst = self.config.warmup, self.config.update_every, self.config.updates
        until = min(until, self.step + _STEPS_A_SLICE)
        normaliser, writer = self.normaliser, self.normaliser.writer(self.buffer)
        # A policy that has been trained fills the buffer better than chance does.
        random_until = 0 if self.config.init_from else warmup
        while self.step < until and not should_stop():
            before = self.step
            obs = normaliser.observe(self.collector.observe())
            actions, extras = yield "collect", (obs, before, before < random_until)
            self.step += self.collector.step(actions, extras, writer)
            # A vector step writes several rows, so it can pass several multiples of `every`.
            bursts_due = self.step // every - max(before, warmup) // every
            for _ in range(bursts_due * burst):
                batch = self._draw_batch()
                results = yield "update", (normaliser.batch(batch),)
                self._take_results(batch, results)
        if self.monitor is not None and self._td_errors:
            # Handed over together, since even a call at each update shows in a small agent's time.
            self.monitor.observe_uncopied("td_error", self._td_errors)
            self._td_errors = []
        yield None

    def td_error(self, batch: Batch) -> torch.Tensor | None:
        """The agent's, for a batch as the buffer gives it."""
        return self.agent.td_error(self.normaliser.batch(batch))

    def gradient(self, batch: Batch) -> torch.Tensor | None:
        return self.agent.gradient(self.normaliser.batch(batch))

    def weights(self) -> Weights:
        return Weights.of(self.agent, self.normaliser, self.collector.ask_first(wrapper_statistics))

    def _take_steps(self, until: int, should_stop: Callable[[], bool]) -> None:
        loop, result = self.loop(until, should_stop), None
        while call := loop.send(result):
            method, arguments = call
            result = getattr(self.agent, method)(*arguments)

    def _draw_batch(self) -> Batch:
        if self.updates % UPDATES_BETWEEN_FRESH_LOOKS == 0 and self._measures_critic:
            self.monitor.measure_fresh(self.td_error)  # type: ignore[union-attr]
        if self._adaptive:
            self._adaptive.adapt(self.buffer, self.td_error)
        return self._source.sample(self.config.batch_size)

    def _take_results(self, batch: Batch, results: Any) -> None:
        if not isinstance(results, dict):
            name = type(self.agent).__name__
            raise TypeError(f"{name}.update must return a dict of what to log, not {results!r}")
        self.updates += 1
        self._latest_updates.append(results)
        td_error = results.get("td_error")
        if self._prioritized:
            if td_error is None:
                raise ValueError('prioritized sampling needs a "td_error" from the agent\'s update')
            self._source.update_priorities(batch.ids, td_error.abs())
        if self.monitor is not None and td_error is not None:
            self._td_errors.append(td_error)

    def _take_compiled_steps(self, steps: int) -> None:
        resumable = self.collector.resumables[0]
        agent: Any = self.agent
        rewards, td_errors = run_compiled(
            agent, resumable.env, self.buffer, steps, self.config.batch_size
        )
        resumable.refresh()
        self.step += steps
        self.updates += steps
        self.collector.total_reward += float(rewards.sum())
        self._latest_updates.clear()
        self._latest_updates.append(
            {"td_error": td_errors[-_UPDATES_AVERAGED:], "eta": agent.eta.clone()}
        )
        if self.monitor is not None:
            self.monitor.observe_block("td_error", td_errors)

    def _why_not_compiled(self) -> str | None:
        config = self.config
        if config.compiled is False:
            return "compiled=false"
        if reason := why_not_compiled(self.agent, self.collector.resumables[0].env, self.buffer):
            return reason
        if self._offline:
            return "there is offline data"
        if self.normaliser.rewards is not None:
            return "the rewards are normalised"
        if config.env.wrappers:
            return "the environment has wrappers"
        if (config.update_every, config.updates) != (1, 1):
            return "the kernel needs update_every=1 and updates=1"
        return None

    def _use_buffer(self, buffer: TorchReplayBuffer) -> None:
        self.buffer, buffer.hindsight = buffer, self._hindsight
        self._source: TorchReplayBuffer | Mixture = buffer
        if offline := self._offline:
            offline.buffer.hindsight, share = self._hindsight, self.config.offline.share
            self._source = Mixture({buffer: 1 - share, offline.buffer: share})
            self._source.counts(self.config.batch_size)  # Refuses a batch too small to share.
        self._prioritized = isinstance(buffer.sampler, Prioritized)
        self._adaptive = buffer.sampler if isinstance(buffer.sampler, Adaptive) else None
        if self._adaptive and type(self.agent).td_error is Agent.td_error:
            name = type(self.agent).__name__
            raise ValueError(f"the Adaptive sampler needs {name} to have a td_error method")
        self.monitor = diagnostics.ReplayMonitor(buffer) if self.config.monitor.enabled else None

    def take_metrics(self, *, replay: bool) -> dict[str, float]:
        """What happened since the last call, and with `replay` the monitor's figures."""
        metrics: dict[str, float] = {"train/updates": self.updates}
        if steps := self.step - self._logged_step:
            metrics["train/reward"] = self.collector.total_reward / steps
            metrics["train/steps_per_second"] = self.step / self.seconds
        self._logged_step, self.collector.total_reward = self.step, 0.0
        if episodes := self.collector.take_episodes():
            means = np.mean(episodes, axis=0).tolist()
            metrics["train/episode_return"], metrics["train/episode_length"] = means
        for name in dict.fromkeys(name for each in self._latest_updates for name in each):
            values = [each[name] for each in self._latest_updates if name in each]
            metrics[f"agent/{name}"] = _mean(values)
        self._latest_updates.clear()
        if replay and self._adaptive:
            metrics["replay/window"] = self._adaptive.window
        if replay and self.monitor is not None:
            metrics.update(self.monitor.metrics())
        return metrics

    def check_parameters(self) -> None:
        """Stop a run that has diverged, before it can replace a good checkpoint."""
        learnt = dict(self.agent.named_parameters())
        for name, value in self.agent.state_dict().items():
            if isinstance(value, torch.Tensor) and value.is_floating_point() and value.numel():
                # A buffer may hold infinite bounds on purpose, so only NaN counts there.
                largest = value.abs().max().item()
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
            "monitor": None if self.monitor is None else self.monitor.get_state(),
            "offline": self._offline and self._offline.get_state(),
            "streams": self.streams.get_state(),
        }

    def set_state(self, state: dict[str, Any], buffer: TorchReplayBuffer) -> None:
        self.step = self._logged_step = state["step"]
        self.updates, self.seconds = state["updates"], state["seconds"]
        self.agent.set_state(state["agent"])
        self.normaliser.set_state(state.get("normaliser", {}))
        self._use_buffer(buffer)
        if self._offline:
            self._offline.set_state(state["offline"])
        if self.monitor is not None:
            self.monitor.set_state(state["monitor"])
        with self.streams:
            repeated = self.collector.restore(state["collector"])
        self.streams.set_state(state.get("streams") or {"torch": state["torch_rng"]})
        if not repeated:
            buffer.truncate_episodes()
            log.warning(
                f"{self.config.env.id} did not repeat its episode when the actions were replayed, "
                "so the episode is closed as truncated and a new one starts. "
                "The run will differ from one that was never stopped."
            )
        elif doubts := self.collector.doubts:
            log.warning(
                f"Some state of {self.config.env.id} could not be restored or checked "
                f"({', '.join(doubts[:5])}). The run may differ from one that was never stopped."
            )


def _mean(values: list[Any]) -> float:
    if all(type(value) is float for value in values):  # A tensor for each would cost far more.
        return sum(values) / len(values)
    flat = [torch.as_tensor(value).detach().reshape(-1) for value in values]
    return torch.cat(flat).float().mean().item()


@contextmanager
def timing(trainers: Sequence[Trainer]) -> Iterator[None]:
    """Add the time that passes, but for Numba's compiling, to each trainer's `seconds`."""
    started = time.perf_counter()
    compiling: list[float] = []
    with install_timer("numba:compiler_lock", compiling.append):
        yield
    seconds = time.perf_counter() - started - sum(compiling)
    for trainer in trainers:
        trainer.seconds += seconds
