"""`check_buffer`, and running a list of checks."""

import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from rbtorch._files import damage_named
from rbtorch._run_files import RunFiles, read_json
from rbtorch.diagnostics.checks import draws, environments, episode_ends, resets, sources, steps
from rbtorch.diagnostics.checks.findings import CannotTell, Finding, Findings, Seen
from rbtorch.diagnostics.checks.transitions import Transitions

Check = Callable[[Transitions], Seen]

CHECKS: tuple[Check, ...] = (
    steps.non_finite,
    episode_ends.time_limit_as_terminal,
    resets.next_obs_after_reset,
    resets.autoreset_row,
    episode_ends.no_reset,
    steps.obs_is_next_obs,
    steps.obs_not_advanced,
    steps.action_shifted,
    steps.repeated_rows,
    environments.environments_mixed,
    environments.shared_seed,
    draws.repeated_batches,
    draws.priorities_not_updated,
)
_KEPT_IDS, _SHOWN_IDS = 100, 3


def check_buffer(
    source: Any, *, ignore: Iterable[str] = (), checks: Iterable[Check] = ()
) -> Findings:
    """Look in stored transitions for the marks of common bugs in the loop that collected them.

    Args:
        source: A `TorchReplayBuffer`; SB3's replay buffer, or a model that has one; a Minari
            dataset or its id; a dict of arrays `[time, ...]` or `[time, env, ...]`; or the path
            of a saved buffer, a .npz file or a run. It is not changed.
        ignore: The codes of checks to leave out.
        checks: More checks, each a function whose name is its code. It takes the transitions,
            and returns None, or a boolean mask of those at fault and a message.

    Returns:
        A list of `Finding`, which is empty if no bug shows. Its attribute `unanswered` maps the
        code of each check that the data could not answer to the reason. Print it to read both.
    """
    chosen = chosen_checks(ignore, checks)
    if isinstance(source, str | os.PathLike) and RunFiles(Path(source)).summary.is_file():
        return _check_run(RunFiles(Path(source)), chosen)
    return _check(source, chosen)


def chosen_checks(ignore: Iterable[str], extra: Iterable[Check]) -> dict[str, Check]:
    checks = {check.__name__: check for check in CHECKS}
    for check in [extra] if callable(extra) else extra:
        code = getattr(check, "__name__", "")
        if not callable(check) or not code.isidentifier() or code in checks:
            raise ValueError(f"a check must be a function with a name of its own, not {check!r}")
        checks[code] = check
    ignored = [ignore] if isinstance(ignore, str) else list(ignore)
    for code in ignored:
        if code not in checks:
            raise ValueError(f"cannot ignore {code!r}: the codes are {', '.join(checks)}")
    return {code: check for code, check in checks.items() if code not in ignored}


def run_checks(data: Transitions, checks: dict[str, Check]) -> Findings:
    findings = Findings()
    for code, check in checks.items():
        try:
            with np.errstate(all="ignore"):
                seen = check(data)
        except CannotTell as reason:
            findings.unanswered[code] = str(reason)
            continue
        if seen is not None:
            findings.append(_finding(code, seen, data))
    return findings


def _finding(code: str, seen: Any, data: Transitions) -> Finding:
    if not (isinstance(seen, tuple) and len(seen) == 2 and isinstance(seen[1], str)):
        raise TypeError(f"the check {code} must return None or (mask, message), not {seen!r}")
    where, message = np.asarray(seen[0]), seen[1]
    if where.dtype == bool:
        where = data.ids[where.reshape(len(data), -1).any(axis=1)]
    ids = tuple(np.sort(where)[:_KEPT_IDS].tolist())
    if ids:
        more = ", ..." * (len(ids) > _SHOWN_IDS)
        message += f" (Transition ids: {', '.join(map(str, ids[:_SHOWN_IDS]))}{more})"
    return Finding(code, message, ids)


def _check(source: Any, checks: dict[str, Check]) -> Findings:
    source = sources.opened(source)
    with getattr(source, "lock", nullcontext()):
        return run_checks(Transitions(sources.stored(source)), checks)


def _check_run(files: RunFiles, checks: dict[str, Check]) -> Findings:
    """What the run's monitor found, and what the buffer of its checkpoint shows."""
    config = files.read_config_tree()
    told = read_json(files.diagnostics).get("checks") if files.diagnostics.is_file() else None
    with damage_named(files.path):
        ignored = config["monitor"].get("ignore") or ()
        checks = {code: check for code, check in checks.items() if code not in ignored}
        recorded = [Finding.from_dict(each) for each in told["findings"]] if told else []
    buffers = sorted(files.checkpoint.glob("buffer-*.safetensors"), key=os.path.getmtime)
    if not buffers and not told:
        raise ValueError(
            f"the run in {files.path} kept no buffer and no findings: train it with "
            "monitor.enabled=true, or with checkpoints"
        )
    findings = _check(buffers[-1], checks) if buffers else Findings()
    known = {each.code: each for each in [*findings, *recorded] if each.code in checks}
    findings[:] = known.values()
    unanswered = told["unanswered"] if told else findings.unanswered
    findings.unanswered = {k: why for k, why in unanswered.items() if k in checks.keys() - known}
    return findings
