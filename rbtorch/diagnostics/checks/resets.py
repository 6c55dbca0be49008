"""Checks for a reset that is stored as if it were a step.

Lost lives and continuing tasks also join one episode to the next, but there the steps at an end
are like any other.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from rbtorch.diagnostics.checks.episode_ends import FEWEST_ENDS, flags_run_on, require_ends
from rbtorch.diagnostics.checks.findings import CannotTell, Seen
from rbtorch.diagnostics.checks.transitions import Transitions, finite, flat_leaves, spaced

_MOST_ENDS, _REFERENCES, _CONTROLS = 64, 512, 256
#: Evidence is minus the log of a probability under a correct loop. Ends that no flag marks were
#: searched for, and so need more.
_BEYOND_CHANCE, _BEYOND_SEARCH = -math.log(2e-4), 20
_SHORTEST_LIMIT, _FEWEST_UNMARKED = 20, 5


def next_obs_after_reset(data: Transitions) -> Seen:
    resets, is_extra_step = data.once(_hidden_resets)
    if not len(resets) or is_extra_step:
        return None
    return data.ids[resets], (
        f"At {len(resets):,} episode ends, next_obs is the first observation of the next episode. "
        "That is harmless after a termination, but after a time limit the critic bootstraps from "
        "the wrong state. Usually the environment was reset before the step was stored, as vector "
        'environments do by themselves. Store the true last observation: info["final_obs"] in '
        'Gymnasium, or info["terminal_observation"] in SB3, with optimize_memory_usage off.'
    )


def autoreset_row(data: Transitions) -> Seen:
    resets, is_extra_step = data.once(_hidden_resets)
    if not len(resets) or not is_extra_step:
        return None
    return data.ids[resets], (
        f"{len(resets):,} transitions with a reward of 0 lead from the last observation of an "
        "episode to the first of the next. No such step can happen in the task. Gymnasium's "
        "vector environments spend the step after an episode's end on the reset. Leave that step "
        "out, as with add(..., env_mask=~was_done), or use AutoresetMode.SAME_STEP."
    )


def _hidden_resets(data: Transitions) -> tuple[np.ndarray, bool]:
    """The places of transitions that hold a reset, and whether each is a step of its own."""
    data.require_order()
    ordinary = np.flatnonzero(data.inside & data.joined & ~np.roll(data.ends, 1))
    if len(ordinary) < 32:
        raise CannotTell("too few steps lie within an episode to tell a reset from a step")
    is_zero = np.zeros(len(data), bool)
    if "reward" in data:
        is_zero = np.abs(finite(np.hstack(flat_leaves(data["reward"])))).sum(axis=1) == 0

    def evidence(rows: np.ndarray, is_extra_step: bool) -> float:
        if is_extra_step and (not is_zero[rows].all() or data.ends[rows].any()):
            return 0.0
        others = np.setdiff1d(ordinary, rows, assume_unique=True)
        share = is_zero[others].mean() + 1 / len(others)
        by_reward = -min(len(rows), _MOST_ENDS) * math.log(share) * (is_extra_step and share < 0.5)
        return _evidence_of_resets(data, rows, others) + by_reward

    ends = _joined_ends(data)
    if len(ends):
        at_end, after_end = evidence(ends, False), evidence(ends + 1, True)
        if max(at_end, after_end) > _BEYOND_CHANCE:
            return ends + (after_end > at_end), bool(after_end > at_end)
    # Many loops store no flag for a time limit.
    if not data.truncated.any() and data.joined[data.inside].all():
        for rows in _periodic_jumps(data, ordinary, is_zero):
            is_extra_step = bool(is_zero[rows].all() and is_zero[ordinary].mean() < 0.5)
            if evidence(rows, is_extra_step) > _BEYOND_SEARCH:
                return rows, is_extra_step
    require_ends(data)
    return ends[:0], False


def _joined_ends(data: Transitions) -> np.ndarray:
    """The ends, or else the time limits, if all of them join the next episode.

    Some libraries store the true next_obs only at a time limit, which is enough.
    """
    has_unmarked_resets = (data.inside & ~data.joined).any()
    for flags in [data.truncated] if has_unmarked_resets else [data.ends, data.truncated]:
        ends = np.flatnonzero(flags & data.follows)
        if len(ends) >= FEWEST_ENDS and data.joined[ends].mean() >= 0.98 and not flags_run_on(data):
            return ends
    return np.zeros(0, int)


def _periodic_jumps(
    data: Transitions, ordinary: np.ndarray, is_zero: np.ndarray
) -> list[np.ndarray]:
    """Sets of equally spaced steps at which most of the observation changes unusually much."""
    obs, next_obs = data.states
    changes = np.abs(next_obs - obs)
    usual = changes[ordinary].mean(axis=0)
    changes = changes[:, usual > 0] / usual[usual > 0]
    episodes, found = np.cumsum(np.roll(~data.inside, 1)), []
    largest = ordinary[np.argsort(changes[ordinary].max(axis=1, initial=0))[-_MOST_ENDS:]]
    for suspects in (ordinary[is_zero[ordinary]][-_MOST_ENDS:], largest):
        gaps = (suspects - suspects[:, None]) * (episodes[suspects] == episodes[suspects, None])
        if not (gaps >= _SHORTEST_LIMIT).any():
            continue
        period = np.bincount(gaps[gaps >= _SHORTEST_LIMIT]).argmax()
        anchors, phases = suspects[(gaps == period).any(axis=1)], np.full(episodes[-1] + 1, -1)
        phases[episodes[anchors]] = anchors % period
        rows = ordinary[ordinary % period == phases[episodes[ordinary]]]
        if len(rows) < _FEWEST_UNMARKED or not changes.size:
            continue
        # A clock or a new goal moves few components, and a steady gait repeats the same states.
        is_broad = (changes[rows].mean(axis=0) > 1.5).mean() >= 0.5
        # A fall or a fast swing lasts for several steps.
        before, size, after = (
            changes.take(rows + i, axis=0, mode="clip").mean(axis=1) for i in (-1, 0, 1)
        )
        is_sudden = (size > 2 * np.maximum(before, after)).mean() >= 0.7
        varies = max(states[rows].std(axis=0).mean() for states in (obs, next_obs)) > 0.3
        only_zeros = is_zero[rows].all() and is_zero[ordinary].sum() == len(rows)
        if varies and (only_zeros or (is_broad and is_sudden)):
            found.append(rows)
    return found


def _evidence_of_resets(data: Transitions, rows: np.ndarray, ordinary: np.ndarray) -> float:
    """A reset makes a change that no step makes, and leads to states that resemble each other."""
    obs, next_obs = data.states
    rows, controls = spaced(rows, _MOST_ENDS), spaced(ordinary[1::2], _CONTROLS)
    references = spaced(ordinary[::2], _REFERENCES)
    changes = next_obs[references] - obs[references]
    scale = changes.std(axis=0) + 1e-3

    def usualness(some: np.ndarray) -> np.ndarray:
        return -cdist((next_obs[some] - obs[some]) / scale, changes / scale).min(axis=1)

    evidence = _evidence(_ranks(usualness(rows), usualness(controls)))
    before, after = (states[rows] - states[rows].mean(axis=0) for states in (obs, next_obs))
    # Each is measured from the centre of the others.
    spread = np.linalg.norm(after, axis=1) * len(rows) / (len(rows) - 1)
    if np.linalg.norm(after, axis=1).mean() < 0.5 * np.linalg.norm(before, axis=1).mean():
        centre = next_obs[rows].mean(axis=0)
        evidence += _evidence(_ranks(spread, np.linalg.norm(next_obs[controls] - centre, axis=1)))
    starts = obs[data.is_first][:_MOST_ENDS]
    if len(starts):
        before, after, usual = (
            cdist(some, starts).min(axis=1)
            for some in (obs[rows], next_obs[rows], next_obs[controls])
        )
        if after.mean() < 0.5 * before.mean():
            evidence += _evidence(_ranks(after, usual))
        elif len(starts) > 2 and not np.ptp(starts, axis=0).any():
            return 0.0  # Every episode starts in one state, and this is not it.
    return evidence


def _ranks(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The share of the controls under each value, with ties counted as half."""
    gaps = values[:, None] - controls
    below = (gaps > 1e-6).sum(axis=1) + (np.abs(gaps) <= 1e-6).sum(axis=1) / 2
    return (below + 0.5) / (gaps.shape[1] + 1)


def _evidence(ranks: np.ndarray) -> float:
    """By the bound `s**n / n!` on a sum of `n` uniform ranks being under `s`."""
    if ranks.mean() > 0.25:
        return 0.0
    return max(math.lgamma(len(ranks) + 1) - len(ranks) * math.log(ranks.sum()), 0)
