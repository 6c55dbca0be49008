"""Checks of what a loop stores at every step."""

import numpy as np

from rbtorch.diagnostics.checks.findings import CannotTell, Seen
from rbtorch.diagnostics.checks.transitions import Transitions, finite, flat_leaves, keys, spaced

_FEWEST = 20
_ROWS_TO_FIT, _MOST_CLASSES, _MOST_ACTIONS = 3000, 32, 18
_FEATURES = 32
#: Actions count as random if earlier states and actions explain less than this share of them.
_RANDOM = 0.01


def obs_is_next_obs(data: Transitions) -> Seen:
    same = data.obs_keys == data.next_keys
    if not data.inside.any() or same[data.inside].mean() < 0.999:
        return None
    changes = data.inside & (data.obs_keys != np.roll(data.obs_keys, -1))
    # Without that flag, an agent that stands still is also moved at each time limit.
    least = 0.002 if "truncated" in data or "done" in data else 0.2
    if changes.sum() < max(_FEWEST / 2, least * data.inside.sum()):
        raise CannotTell("the observation hardly ever changes")
    return same, (
        f"obs equals next_obs in {same.sum():,} of {len(data):,} transitions, although the "
        "observation changes from one to the next. Either `obs = next_obs` runs before the step "
        "is stored, or the environment overwrites one array in place. Store the step first, and "
        "copy the observation before calling `env.step`."
    )


def obs_not_advanced(data: Transitions) -> Seen:
    moves = _moves(data)
    stays = moves & (data.obs_keys == np.roll(data.obs_keys, -1))
    if stays.sum() < 0.8 * moves.sum() or data.joined[moves].mean() > 0.02:
        return None
    return stays, (
        f"In {stays.sum():,} of {len(data):,} transitions, next_obs has moved on, but the "
        "following transition starts from the same obs again. The agent then acts on an "
        "episode's first observation throughout. End each step of the loop with `obs = next_obs`."
    )


def repeated_rows(data: Transitions) -> Seen:
    moves = _moves(data)
    twins = moves & (data.obs_keys == np.roll(data.obs_keys, -1))
    if twins.sum() < 0.4 * moves.sum() or obs_not_advanced(data):
        return None
    # Copies that differ in any field, such as a goal, are meant.
    whole = keys({name: data[name] for name in data.stored.readers})
    twins &= whole == np.roll(whole, -1)
    if twins.sum() < 0.4 * moves.sum():
        return None
    return twins, (
        f"{twins.sum():,} of {len(data):,} transitions are followed by an exact copy. The buffer "
        "then holds less data than its capacity suggests, and n-step returns and sequences are "
        "wrong. Look for a second call of `add`, as in a callback or a wrapper. If environments "
        "are added one after another, they may share a seed."
    )


def action_shifted(data: Transitions) -> Seen:
    """A policy sees one state. An action that also tells the state before it caused the change."""
    actions = _action_matrix(data["action"])
    links = data.inside & data.joined if "next_obs" in data else data.inside
    rows = spaced(np.flatnonzero(links & np.roll(links, 1) & np.roll(links, 2)), _ROWS_TO_FIT)
    obs, next_obs = data.states
    if len(rows) < 400 + 12 * obs.shape[1]:
        raise CannotTell("too few consecutive steps join up")
    if (actions[rows] != actions[rows + 1]).any(axis=1).sum() < 100:
        raise CannotTell("the action hardly ever changes")
    changes = next_obs[rows] - obs[rows]
    if obs.shape[1] == 1 and len(np.unique(changes.round(9))) <= _MOST_CLASSES:
        changes = _one_hot(changes[:, 0].round(9))

    mixing = np.random.default_rng(0).normal(size=(obs.shape[1] + 1, _FEATURES))

    def gain(at: np.ndarray) -> float:
        """The share of the actions' variance that the changes explain, beyond what a policy saw."""
        features = np.tanh(obs[at] @ mixing[1:] * 1.5 / obs.shape[1] ** 0.5 + mixing[0])
        known = np.hstack([obs[at], features, actions[at - 1], actions[at - 2]])
        return _explained(actions[at], known, changes, data.obs_keys[at])

    following, least = gain(rows + 1), (20 + 6 * changes.shape[1] ** 0.5) / len(rows)
    if following < least or following < 4 * gain(rows):
        return None
    # What the fit misses of a policy can pass for a weak effect. Random actions leave no doubt.
    past = np.hstack([obs[rows], actions[rows], actions[rows - 1]])
    if following < 0.1 and _explained(actions[rows + 1], past[:, :0], past, rows) > _RANDOM:
        return None
    if following < 0.9 and _is_set_by_state(obs, actions, spaced(rows, _ROWS_TO_FIT // 2)):
        raise CannotTell("the policy explores too little to tell cause from effect")
    return np.isin(np.arange(len(data)), rows), (
        "The change from obs to next_obs is explained by the action of the following transition, "
        "and not by its own. Each transition seems to hold the action of the step before, so the "
        "critic credits the wrong action. Store the action that was passed to this `env.step`."
    )


def non_finite(data: Transitions) -> Seen:
    names = [name for name in ("obs", "action", "reward", "next_obs") if name in data]
    found = {name: ids for name in names if len(ids := _non_finite_ids(data, name))}
    if not found:
        return None
    ids = np.unique(np.concatenate([*found.values()]))
    return ids, (
        f"NaN or infinity is stored in {' and '.join(found)}, in {len(ids):,} of the transitions. "
        "One update on such a value ruins the network. Look at the first of them: the usual "
        "causes are an unstable simulation, a division by a standard deviation of 0, a dtype "
        "that is too narrow, and a policy that has diverged."
    )


def _non_finite_ids(data: Transitions, name: str) -> np.ndarray:
    """A NaN may be rare, so this reads the buffer itself and not only the sample."""
    stored, found = data.stored, [np.zeros(0, int)]
    if all(leaf.dtype.kind != "f" for leaf in flat_leaves(data[name])):
        return found[0]
    size = stored.row_bytes([name])
    start, block = max(stored.start, stored.stop - data.scanned_bytes // size), 2**22 // size + 1
    for first in range(start, stored.stop, block):
        ids = np.arange(first, min(first + block, stored.stop))
        for leaf in flat_leaves(stored.readers[name](ids)):
            if not (is_finite := np.isfinite(leaf)).all():
                found.append(ids[~is_finite.all(axis=1)])
    return np.concatenate(found)


def _moves(data: Transitions) -> np.ndarray:
    moves = data.inside & (data.obs_keys != data.next_keys)
    if moves.sum() < _FEWEST:
        raise CannotTell("next_obs hardly ever differs from obs")
    return moves


def _action_matrix(action: np.ndarray) -> np.ndarray:
    values = finite(np.concatenate(flat_leaves(action), axis=1, dtype=float))
    if values.shape[1] == 1 and len(np.unique(values)) <= _MOST_ACTIONS:
        return _one_hot(values[:, 0])
    values = values[:, :_MOST_ACTIONS]
    return values / (values.std(axis=0) + 1e-12)


def _is_set_by_state(obs: np.ndarray, actions: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the nearest state from another time nearly always has the same action."""
    states = obs[rows].astype(np.float32)
    distances = (states**2).sum(axis=1) - 2 * states @ states.T
    distances[np.abs(rows[:, None] - rows) < 8] = np.inf
    differences = actions[rows] - actions[rows[distances.argmin(axis=1)]]
    return bool(differences.var(axis=0).sum() < 0.15 * actions[rows].var(axis=0).sum())


def _one_hot(values: np.ndarray) -> np.ndarray:
    return (values[:, None] == np.unique(values)).astype(float)


def _explained(
    target: np.ndarray, known: np.ndarray, extra: np.ndarray, states: np.ndarray
) -> float:
    """The share of what a regression on `known` leaves of `target` that `extra` explains."""
    matrix = np.hstack([target, known, extra])
    _, groups, counts = np.unique(states, return_inverse=True, return_counts=True)
    if len(counts) > len(states) / 4:
        groups, counts = np.zeros_like(groups), np.array([len(groups)])
    # Where states recur, each gets a mean of its own, which takes out any policy.
    sums = np.add.reduceat(matrix[np.argsort(groups)], np.cumsum(counts) - counts)
    matrix -= (sums / counts[:, None])[groups]
    products, outputs = matrix.T @ matrix, target.shape[1]

    def left(inputs: int) -> float:
        used = slice(outputs, outputs + inputs)
        cross = products[used, :outputs]
        fit = np.linalg.solve(products[used, used] + 1e-6 * np.eye(inputs), cross)
        squares = np.trace(products[:outputs, :outputs]) - (cross * fit).sum()
        return squares / (len(matrix) - len(counts) - inputs)

    before, after = left(known.shape[1]), left(known.shape[1] + extra.shape[1])
    return 1 - after / before if before > 1e-3 * target.var(axis=0).sum() else 0.0
