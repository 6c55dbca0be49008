"""The checks that a monitor runs by itself: early in a run, and then ever more rarely."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

from rbtorch.diagnostics.checks.findings import Finding, Findings
from rbtorch.diagnostics.checks.running import Check, run_checks
from rbtorch.diagnostics.checks.stored import from_buffer
from rbtorch.diagnostics.checks.transitions import Transitions
from rbtorch.replay import TorchReplayBuffer

#: In transitions and batches together. The wait doubles until `_EARLY`, and then quadruples.
_FIRST, _EARLY = 1000, 16_000
_FEWEST_STEPS = 8
_ROWS, _SCANNED_BYTES = 2**13, 2**22


class Watch:
    def __init__(self, checks: dict[str, Check]) -> None:
        self._checks = checks
        self._found: dict[str, Finding] = {}
        self._unanswered = dict.fromkeys(checks, "no transition is stored")
        self._due, self._saw_non_finite = _FIRST, False

    @property
    def findings(self) -> Findings:
        """All that any look has found, though its transitions may have been overwritten since."""
        findings = Findings(each for code, each in self._found.items() if code in self._checks)
        findings.unanswered = {
            k: why for k, why in self._unanswered.items() if k not in self._found
        }
        return findings

    def is_due(self, rows: int, batches: int, num_envs: int, has_non_finite: bool) -> bool:
        """A yes moves the schedule on. A first NaN cannot wait, since it may be overwritten."""
        is_urgent = has_non_finite and not self._saw_non_finite
        self._saw_non_finite |= has_non_finite
        if rows + batches < self._due or rows < _FEWEST_STEPS * num_envs:
            return is_urgent
        while self._due <= rows + batches:
            self._due *= 2 if self._due < _EARLY else 4
        return True

    def look(self, buffer: TorchReplayBuffer, batches: list[tuple[np.ndarray, int, int]]) -> None:
        if not len(buffer) or not self._checks:
            return
        data = Transitions(from_buffer(buffer), _ROWS, _SCANNED_BYTES)
        data.batches, messages, self._unanswered = batches, [], {}
        for code, check in self._checks.items():
            try:
                findings = run_checks(data, {code: check})
            except Exception as error:  # A diagnostic must not end a long run.
                self._unanswered[code] = f"the check failed with {error!r}"
                messages.append(f"the check {code} failed: {error!r}")
                continue
            self._unanswered |= findings.unanswered
            for finding in findings:
                if code not in self._found:
                    messages.append(f"the replay buffer shows a likely bug, {finding}")
                self._found[code] = finding
        for message in messages:
            # No line of code is at fault, least of all the one that happened to trigger the look.
            warnings.warn_explicit(message, RuntimeWarning, "rbtorch", 0)

    def get_state(self) -> dict[str, Any]:
        found = [asdict(each) for each in self._found.values()]
        return {"found": found, "due": self._due, "saw_non_finite": self._saw_non_finite}

    def set_state(self, state: dict[str, Any]) -> None:
        self._found = {each["code"]: Finding.from_dict(each) for each in state["found"]}
        self._due, self._saw_non_finite = state["due"], state["saw_non_finite"]
