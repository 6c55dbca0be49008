"""A plain collection loop into which any one bug can be planted, and a tape to run it from."""

from copy import deepcopy

import numpy as np

from rbtorch import TorchReplayBuffer
from rbtorch._trees import map_leaves

#: Each bug that the loop can have. The part before a colon is the code that should name it.
BUGS = (
    "time_limit_as_terminal",
    "next_obs_after_reset",
    "autoreset_row",
    "no_reset",
    "obs_is_next_obs",
    "obs_not_advanced",
    "environments_mixed",
    "environments_mixed:one_stream",
    "shared_seed",
    "action_shifted",
    "repeated_rows",
    "non_finite",
)
#: These change what the environments do, so a tape of the correct loop cannot show them.
NEED_ENVIRONMENTS = ("no_reset", "shared_seed", "obs_not_advanced")


def collect(envs, policies, steps, seed=0, bug=None):
    """The transitions that the loop stores: a list with one dict for each step and environment."""
    rng, stored = np.random.default_rng(seed), []
    seeds = [1000 * seed + (0 if bug == "shared_seed" else i) for i in range(len(envs))]
    obs = [env.reset(seed=each)[0] for env, each in zip(envs, seeds, strict=True)]
    last_actions, is_over = [None] * len(envs), [False] * len(envs)
    for _ in range(steps):
        step = []
        for i, (env, policy) in enumerate(zip(envs, policies, strict=True)):
            action = policy(obs[i])
            if bug == "autoreset_row" and is_over[i]:
                next_obs, reward, terminated, truncated = env.reset()[0], 0.0, False, False
            else:
                next_obs, reward, terminated, truncated, _ = env.step(action)
            is_over[i], following = terminated or truncated, next_obs
            if is_over[i] and bug not in ("autoreset_row", "no_reset"):
                following = env.reset()[0]
            row = {
                "obs": obs[i],
                "action": action,
                "reward": float(reward),
                "next_obs": next_obs,
                "terminated": bool(terminated),
                "truncated": bool(truncated),
            }
            if bug == "time_limit_as_terminal":
                row |= {"terminated": bool(is_over[i]), "truncated": False}
            elif bug == "next_obs_after_reset":
                row["next_obs"] = following
            elif bug == "obs_is_next_obs":
                row["obs"] = next_obs
            elif bug == "action_shifted" and last_actions[i] is not None:
                row["action"] = last_actions[i]
            elif bug == "non_finite" and rng.random() < 1e-3:
                row["reward"] = np.nan
            if bug != "obs_not_advanced" or is_over[i]:
                obs[i] = following
            last_actions[i] = action
            step.append(row)
        if bug == "environments_mixed":
            step = [step[i] for i in rng.permutation(len(step))]
        stored += [step] * (2 if bug == "repeated_rows" else 1)
    return stored[:steps]


def as_buffer(stored, one_stream=False, **options):
    rows = [row for step in stored for row in step]
    count = 1 if one_stream else len(stored[0])
    fields = _stacked(rows)
    if count > 1:
        fields = map_leaves(lambda leaf: leaf.reshape(-1, count, *leaf.shape[1:]), fields)
    buffer = TorchReplayBuffer(len(rows), num_envs=count if count > 1 else None, **options)
    buffer.extend(**fields)
    return buffer


def _stacked(rows):
    if isinstance(rows[0], dict):
        return {key: _stacked([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


class Tape:
    """One environment of a correct loop, played again with the actions that it took."""

    def __init__(self, stored, env):
        self._rows, self._at = [step[env] for step in stored], 0

    def _row(self):
        return self._rows[min(self._at, len(self._rows) - 1)]

    def reset(self, seed=None):
        return self._row()["obs"], {}

    def step(self, action):
        row, self._at = self._row(), self._at + 1
        return row["next_obs"], row["reward"], row["terminated"], row["truncated"], {}

    def policy(self, obs):
        return self._row()["action"]


def replay(stored, bug):
    """What the loop would have stored with this bug, had the same actions been taken."""
    tapes = [Tape(stored, env) for env in range(len(stored[0]))]
    return collect(tapes, [tape.policy for tape in tapes], len(stored), bug=bug)


def with_hindsight(stored, interleaved):
    """One stream with a goal in the observation, and each transition again with another goal."""
    rows, episode = [], []
    for row in (step[0] for step in stored):
        episode.append(row)
        if row["terminated"] or row["truncated"]:
            reached = np.ravel(row["next_obs"])[:2]
            copies = [
                [_with_goal(each, goal) for each in episode] for goal in (0 * reached, reached)
            ]
            order = zip(*copies, strict=True) if interleaved else copies
            rows += [each for group in order for each in group]
            episode = []
    return [[row] for row in rows] or [step[:1] for step in stored]


def _with_goal(row, goal):
    return deepcopy(row) | {key: np.append(row[key], goal) for key in ("obs", "next_obs")}


def with_n_step(stored, n=3):
    """Transitions whose `next_obs` is `n` steps on, as a loop that sums its own returns stores."""
    changed = []
    for start, step in enumerate(stored[:-n]):
        changed.append([])
        for env, row in enumerate(step):
            ahead = [each[env] for each in stored[start : start + n]]
            last = next((r for r in ahead if r["terminated"] or r["truncated"]), ahead[-1])
            changed[-1].append(last | {key: row[key] for key in ("obs", "action")})
    return changed
