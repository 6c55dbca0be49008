"""The monitor: what replay does to the data of one buffer."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from copy import deepcopy
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch

from rbtorch._checks import flag, whole_number
from rbtorch._metrics import logged
from rbtorch._trees import as_array
from rbtorch.diagnostics.advice.capacity import Evidence, advice_from
from rbtorch.diagnostics.checks.findings import Findings
from rbtorch.diagnostics.checks.running import Check, chosen_checks
from rbtorch.diagnostics.checks.watch import Watch
from rbtorch.diagnostics.estimators.intervals import bounds, number
from rbtorch.diagnostics.fresh_rows import FreshRows
from rbtorch.diagnostics.frozen_signals import (
    Gradients,
    Signal,
    gradient_figures,
    td_by_age,
    td_figures,
    td_sizes,
)
from rbtorch.diagnostics.live_signals import LiveSignal
from rbtorch.diagnostics.plot_curves import buffer_curves, probe_curves
from rbtorch.diagnostics.prediction import Predictor
from rbtorch.diagnostics.probe_stats import ProbeStats
from rbtorch.diagnostics.probe_worth import with_worth
from rbtorch.diagnostics.probes import DEFAULT_FIELDS, Probe, checked_probes
from rbtorch.diagnostics.recording import Recording
from rbtorch.diagnostics.theory_check import DEFAULT_BATCH_SIZE, TheoryCheck
from rbtorch.replay import TorchReplayBuffer

Method = TypeVar("Method", bound=Callable[..., Any])

_KEPT_FROZEN, _CHECKED_BATCHES = 256, 16
_ROWS_A_QUICK_LOOK, _ROWS_A_FULL_LOOK = 128, 512


def _locked(method: Method) -> Method:
    """Another thread may be adding rows, of which the buffer tells the monitor under its lock."""

    @wraps(method)
    def call(self: "ReplayMonitor", *args: Any, **kwargs: Any) -> Any:
        with self._buffer.lock:
            return method(self, *args, **kwargs)

    return cast(Method, call)


class ReplayMonitor:
    """Listens to a buffer, warns of bugs that show in it, and measures its effective batch size.

    It runs the checks of `check_buffer` early and then rarely, and warns once for each code.
    It never changes the buffer or an RNG, and its memory does not grow with the run.

    Args:
        buffer: The buffer to follow. Transitions that it already holds count as input.
        probes: The signals to follow, as `{name: function}`; by default the fields obs, action
            and reward. A function takes a dict of CPU tensors `[n, ...]` and returns a tensor
            `[n, ...]`. It is called on blocks of transitions some time after they were added, so
            it must not depend on a network that is learning.
        ignore: The codes of checks to leave out.
        checks: More checks, as `check_buffer` takes them.
    """

    def __init__(
        self,
        buffer: TorchReplayBuffer,
        probes: Mapping[str, Probe] | None = None,
        *,
        ignore: Iterable[str] = (),
        checks: Iterable[Check] = (),
    ) -> None:
        if not isinstance(buffer, TorchReplayBuffer):
            raise TypeError(f"buffer must be a TorchReplayBuffer, not {type(buffer).__name__}")
        functions = None if probes is None else checked_probes(probes)
        self._buffer, self._watch = buffer, Watch(chosen_checks(ignore, checks))
        self._expected_names = tuple(functions or DEFAULT_FIELDS)
        self._signals: dict[str, LiveSignal] = {}
        self._frozen: list[dict[str, Any]] = []
        self._fresh = FreshRows()
        with buffer.lock:
            self._recording = Recording(buffer, functions)
            self._recording.after_flush = self._check_if_due
            buffer.listeners.append(self._recording)
        self._predictor = Predictor(self._recording)

    @_locked
    def check(self) -> Findings:
        """Run the checks at once.

        Returns:
            A list of each `Finding` so far, as `check_buffer` gives it.
        """
        recording, recent = self._recording, self._recording.recent
        recording.flush()
        latest = recent.latest(_CHECKED_BATCHES)
        written = recent.written[len(recent) - len(latest) :]
        fills = np.minimum(written - recording.first_id, self._buffer.capacity)
        self._watch.look(self._buffer, list(zip(latest, written, fills, strict=True)))
        return self._watch.findings

    def _check_if_due(self) -> None:
        recording = self._recording
        has_non_finite = any(series.non_finite.any() for series in recording.inputs.values())
        counts = recording.rows, recording.batches, self._buffer.num_envs
        if self._watch.is_due(*counts, has_non_finite):
            self.check()

    @_locked
    def summary(self) -> dict[str, ProbeStats]:
        """The effective batch size and other statistics of each probe, by name."""
        _, stats = self._analyse()
        empty = ProbeStats(status="too_short", reason="No transitions have been added.")
        return stats or dict.fromkeys(self._expected_names, empty)

    @_locked
    def metrics(self) -> dict[str, float]:
        """Finite floats to log, under keys "replay/...". Unreliable values are left out."""
        metrics: dict[str, float] = {}
        for name, stats in self.summary().items():
            values = stats.to_dict() | {"ok": stats.status == "ok"}
            metrics |= logged("replay/<probe>", values, name)
        metrics |= logged(
            "replay", self._buffer_figures() | {"findings": len(self._watch.findings)}
        )
        for name, signal in self._signals.items():
            metrics |= logged("replay/live/<signal>", signal.figures(), name)
        if self.has_frozen_figures:
            metrics |= logged("replay/frozen", self._frozen[-1])
            latest = {key.removeprefix("gradient_"): each for key, each in self._frozen[-1].items()}
            metrics = logged("replay/gradient", latest) | metrics
        return metrics

    def observe(self, name: str, values: Any) -> None:
        """Record a signal of one update, such as the TD errors of its batch.

        Args:
            name: The signal's name in the metrics.
            values: One value for each transition of the batch, `[batch]`.
        """
        if not isinstance(values, torch.Tensor):
            values = torch.tensor(np.asarray(values, np.float64))
        if values.numel() == 0:
            raise ValueError(f"the live signal {name!r} needs at least one value")
        self.observe_uncopied(name, [values.detach().clone()])

    @_locked
    def observe_uncopied(self, name: str, updates: list[Any]) -> None:
        """Record a signal of several updates without copying it.

        Args:
            name: The signal's name in the metrics.
            updates: For each update, its values `[batch]`. The caller must never change them.
        """
        self._signal(name).observe(updates)

    @_locked
    def observe_block(self, name: str, batch_means: Any) -> None:
        """Record a signal of many updates at once.

        Args:
            name: The signal's name in the metrics.
            batch_means: The signal's mean over each update's batch, `[updates]`.
        """
        means = as_array(batch_means).astype(np.float64)
        if means.ndim != 1:
            raise ValueError(f"batch_means must hold one value an update, not shape {means.shape}")
        self._signal(name).observe_means(means)

    @_locked
    def measure_frozen(
        self,
        *,
        td_error: Signal | None = None,
        gradient: Signal | None = None,
        gradient_batches: int = 128,
        sequences: bool = False,
    ) -> None:
        """Measure learning signals at the current parameters, for `metrics` and `to_dict`.

        Args:
            td_error: Takes a batch and returns its `[batch]` TD errors.
            gradient: Takes a batch and gives the gradient of its mean loss as one vector.
            gradient_batches: About how often to call `gradient`. More is slower, and more precise.
            sequences: Whether `gradient` needs sequences, as a recurrent network does. It then
                gets them as `sample_sequences` last drew them, with a boolean field "loss_mask"
                `[batch, length]` for the steps to average the loss over. `td_error` is not used.

        Neither may change parameters. Either may return None if it has nothing to give.
        """
        batches = whole_number("gradient_batches", gradient_batches, minimum=12)
        recording = self._recording
        recording.flush()
        if flag("sequences", sequences):
            td_error, gradient = None, gradient if recording.sequences else None
        gradients = Gradients(recording, gradient, sequences) if gradient else None
        with self._own_random_streams():
            figures = {
                "rows": self._buffer.written,
                "restarts": recording.restarts,
                **td_figures(recording, td_error, self._predictor.variance_weights()),
                "td_by_age": td_by_age(recording, td_error),
                **gradient_figures(recording, gradients, batches),
            }
            self._fresh.look(recording, partial(td_sizes, recording, td_error), _ROWS_A_FULL_LOOK)
        if len(self._frozen) == _KEPT_FROZEN:
            # Drop the entry whose neighbours are closest, so that the rest cover the run evenly.
            rows = np.array([entry["rows"] for entry in self._frozen])
            del self._frozen[1 + int(np.argmin(rows[2:] - rows[:-2]))]
        self._frozen.append(figures)

    @property
    def has_frozen_figures(self) -> bool:
        """Whether `measure_frozen` has been called since the buffer last changed its nature."""
        return (
            bool(self._frozen) and self._frozen[-1].get("restarts", 0) == self._recording.restarts
        )

    @_locked
    def measure_fresh(self, td_error: Signal) -> None:
        """Measure the fresh TD ratio alone, which costs less than one update.

        `measure_frozen` measures it too, but in a small or prioritized buffer it finds few
        transitions that have not been sampled. Call this every few hundred updates, after adding a
        transition and before drawing the next batch.

        Args:
            td_error: Takes a batch and returns its `[batch]` TD errors, changing no parameter.
        """
        recording = self._recording
        self._buffer.catch_up()
        with self._own_random_streams():
            self._fresh.look(recording, partial(td_sizes, recording, td_error), _ROWS_A_QUICK_LOOK)

    def _own_random_streams(self) -> AbstractContextManager[None]:
        """A signal may sample, as with dropout, and training must not notice."""
        device = self._buffer.device
        devices = [] if device.type in ("cpu", "meta") else [device]
        return torch.random.fork_rng(devices, device_type=device.type if devices else "cpu")

    @_locked
    def to_dict(self) -> dict[str, Any]:
        """Every value and curve, and advice on capacity, for JSON. Unreliable values are None."""
        buffer, recording = self._buffer, self._recording
        checks, stats = self._analyse()
        evidence = {name: Evidence.of(check.stream) for name, check in checks.items()}
        batch_size = recording.recent.batch_size or DEFAULT_BATCH_SIZE
        advice = advice_from(evidence, batch_size, buffer.num_envs) if evidence else None
        return {
            "checks": self.check().to_dict(),
            "probes": {
                name: {
                    **stats[name].to_dict(),
                    **probe_curves(check, self._predictor, recording),
                    "correlation": evidence[name].to_dict(),
                }
                for name, check in checks.items()
            },
            "buffer": self._buffer_figures() | buffer_curves(recording, self._predictor),
            "signals": {name: signal.to_dict() for name, signal in self._signals.items()},
            "frozen": deepcopy(self._frozen),
            "advice": advice.to_dict() if advice else None,
        }

    @_locked
    def get_state(self) -> dict[str, Any]:
        """All that a monitor on a saved copy of the buffer needs to carry on from here."""
        return {
            "recording": self._recording.get_state(),
            "signals": {name: signal.get_state() for name, signal in self._signals.items()},
            "frozen": deepcopy(self._frozen),
            "fresh": self._fresh.get_state(),
            "checks": self._watch.get_state(),
        }

    @_locked
    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from a saved state. The buffer must be as it was when the state was saved.

        Args:
            state: What `get_state` returned.
        """
        if "checks" in state:
            self._watch.set_state(state["checks"])
        self._recording.set_state(state["recording"])
        self._frozen = deepcopy(state["frozen"])
        self._fresh.set_state(state.get("fresh", FreshRows().get_state()))
        self._signals = {}
        for name, signal_state in state["signals"].items():
            self._signal(name).set_state(signal_state)

    def _signal(self, name: str) -> LiveSignal:
        if name not in self._signals:
            if not isinstance(name, str):
                raise TypeError(f"a signal's name must be a string, not {type(name).__name__}")
            self._signals[name] = LiveSignal()
        return self._signals[name]

    def _analyse(self) -> tuple[dict[str, TheoryCheck], dict[str, ProbeStats]]:
        recording = self._recording
        recording.flush()
        weights, groups = self._predictor.variance_weights(), recording.repeat_groups()
        checks = {
            name: TheoryCheck(recording, name, weights, groups is not None)
            for name in recording.inputs
        }
        return checks, with_worth(recording, checks, groups)

    def _buffer_figures(self) -> dict[str, Any]:
        buffer, recording = self._buffer, self._recording
        recent, reuse = recording.recent, recording.reuse
        new_rows, fresh = buffer.written - reuse.first_id, self._fresh.ratio(recording)
        return {
            "capacity": buffer.capacity,
            "fill": len(buffer),
            "window": buffer.sampler.metrics().get("window"),
            "num_envs": buffer.num_envs,
            "sampler": repr(buffer.sampler),
            "batch_size": recent.batch_size,
            "rows": buffer.written,
            "batches": recent.count,
            "mean_age": number(recent.mean_age),
            "age_in_updates": number(recording.age_in_updates()),
            "fresh_td_ratio": number(fresh.value),
            "fresh_td_ratio_interval": bounds(fresh.interval),
            "replay_ratio": number(recent.draws / new_rows if new_rows else math.nan),
            "reuse": number(reuse.mean),
            "never_sampled": number(reuse.never_sampled),
        }
