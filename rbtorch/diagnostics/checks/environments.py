"""Checks of several environments that fill one buffer."""

import numpy as np

from rbtorch.diagnostics.checks.findings import CannotTell, Seen
from rbtorch.diagnostics.checks.transitions import Transitions, flat_leaves, keys

_ODD = np.uint64(0x9E3779B97F4A7C15)
_FEWEST_EQUAL_STEPS = 100


def environments_mixed(data: Transitions) -> Seen:
    _require_several(data)
    buffer = data.stored.buffer
    # Single transitions can be drawn in any order, but n-step returns cannot.
    if data.is_interleaved and buffer is not None and (buffer.n_step or 1) > 1:
        count = data.stored.num_envs
        return data.inside, (
            f"Each transition is continued {count} transitions later, as if {count} environments "
            "took turns in one stream, so n-step returns cannot follow an episode. Make the "
            f"buffer with num_envs={count}, and add a step of all environments in one call."
        )
    broken = data.inside & ~data.joined
    if broken.sum() < max(20, 0.02 * data.inside.sum()):
        return None
    present = data.obs_keys + _ODD * data.tick.astype(np.uint64)

    def found(delay: int) -> np.ndarray:
        ticks = (data.tick[broken] + delay).astype(np.uint64)
        return np.isin(data.next_keys[broken] + _ODD * ticks, present)

    # Among few states, some environment is in the wanted one by chance, at any time.
    missed, missed_by_chance = (~found(1)).sum(), (~found(-2)).sum()
    if missed > 0.1 * broken.sum() or missed_by_chance < 10 + 5 * missed:
        return None
    return broken, (
        f"In {broken.sum():,} of {len(data):,} transitions, next_obs is continued by another "
        "environment than their own. Either the environments change their order from step to "
        "step, as in an asynchronous pool, or one field is in another order than the rest. That "
        "spoils n-step returns and sequences, and in the second case every update. Sort each "
        "field by the environment's id before adding it."
    )


def shared_seed(data: Transitions) -> Seen:
    _require_several(data)
    if "next_obs" in data:
        data.require_order()
    seen = _equal_streams(data) or _equal_starts(data)
    if seen is None:
        return None
    where, what = seen
    return where, (
        f"{len(np.unique(data.env[where])):,} of {data.stored.num_envs:,} environments {what}. "
        "They seem to share a seed, so they collect less varied data than their number suggests. "
        "Give each its own, as in `env.reset(seed=seed + index)`, and seed their action spaces "
        "likewise."
    )


def _require_several(data: Transitions) -> None:
    if data.stored.num_envs == 1:
        raise CannotTell("there is only one environment")


def _equal_streams(data: Transitions) -> Seen:
    """Environments whose newest observations are the same, unless nothing there is random."""
    stretch = np.cumsum(np.roll(~data.follows, 1))
    last = np.flatnonzero(np.diff(data.env, append=-1))
    steps = (last - np.searchsorted(stretch, stretch[last])).min() + 1
    rows = last[:, None] - np.arange(steps)[::-1]
    has_twin = _counts(keys(data.obs_keys[rows])) > 1
    # A few of many environments may take one path by chance.
    if not has_twin.any() or steps < (4 if has_twin.all() else _FEWEST_EQUAL_STEPS):
        return None
    one = rows[has_twin][0]
    obs, choices = data.obs_keys[one], np.roll(data.obs_keys[one], -1)
    if "action" in data:
        actions = keys(data["action"])[rows[has_twin]]
        choices = actions[0]
        # Some games ignore the player for a while, and some dead ends for ever.
        is_exogenous = has_twin.all() and len(set(obs)) == steps and _has_fractions(data, one)
        if _counts(keys(actions))[0] == 1 and not is_exogenous:
            return None
    if len(np.unique(obs)) < 0.7 * steps:
        # Where states recur, something must differ between the visits.
        visits = obs[:-1] * _ODD + choices[:-1]
        is_random = steps >= _FEWEST_EQUAL_STEPS and len(set(visits)) > len(set(obs[:-1]))
    else:
        is_long = steps >= _FEWEST_EQUAL_STEPS and len(np.unique(choices)) > 1
        is_random = is_long or _has_fractions(data, one)
    if not is_random:
        raise CannotTell("the environments agree, but nothing in them seems to be random")
    return np.isin(data.env, data.env[last[has_twin]]), "repeat each other step for step"


def _equal_starts(data: Transitions) -> Seen:
    was_reset = data.ends & data.follows
    if "next_obs" in data:
        was_reset = was_reset & ~data.joined
    rows = np.flatnonzero(data.is_first | np.roll(was_reset, 1))
    starts, env = data.obs_keys[rows], data.env[rows]
    if len(np.unique(starts)) < 2:
        raise CannotTell("the episodes' first observations do not vary")

    # Where two environments start an episode alike, do they start the next one alike too?
    own = np.flatnonzero(env[1:] == env[:-1])
    alike = _in_other_envs(starts[own], env[own])
    alike_twice = _in_other_envs(starts[own] * _ODD + starts[own + 1], env[own])
    varies = starts[own] != starts[own + 1]
    if alike_twice[varies].sum() >= max(0.9 * alike.sum(), 6):
        shown = np.isin(np.arange(len(data)), rows[own[alike_twice > 0]])
        return shown, "start episode after episode from the same observations as another"

    # An environment that draws random numbers as it steps agrees with its twin only at first.
    first, later = rows[data.is_first[rows]], rows[~data.is_first[rows]]
    if len(first) < 2 or len(later) < 8:
        return None
    twins = _counts(data.obs_keys[first])
    one = first[twins.argmax()]
    chance = ((data.obs_keys[later] == data.obs_keys[one]).sum() + 1) / (len(later) + 1)
    if twins.max() < len(first) / 2 or chance > 0.1 or chance ** (twins.max() - 1) > 1e-3:
        return None
    # With lost lives or running normalisation, even a fixed start is unlike the later ones. But
    # then it lies apart from them, or each of them resembles the one before.
    states, is_pair = data.states[0][later], np.diff(data.env[later]) == 0
    is_apart = np.abs(data.states[0][one] - states.mean(axis=0)) > 4 * states.std(axis=0) + 1e-9
    steps = np.diff(states, axis=0)[is_pair]
    if is_apart.any() or (steps**2).sum() < len(steps) * states.var(axis=0).sum():
        return None
    return data.is_first & (data.obs_keys == data.obs_keys[one]), (
        "began with the same observation, although later episodes begin at random"
    )


def _has_fractions(data: Transitions, rows: np.ndarray) -> bool:
    return any(x.dtype.kind == "f" and (x[rows] % 1).any() for x in flat_leaves(data["obs"]))


def _counts(values: np.ndarray) -> np.ndarray:
    """How often each value occurs."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[places]


def _in_other_envs(values: np.ndarray, env: np.ndarray) -> np.ndarray:
    return _counts(values) - _counts(values + _ODD * env.astype(np.uint64))
