"""Checks of what a loop does when an episode ends."""

import numpy as np
from scipy.spatial.distance import cdist

from rbtorch.diagnostics.checks.findings import CannotTell, Seen
from rbtorch.diagnostics.checks.transitions import Transitions, flat_leaves, spaced

FEWEST_ENDS, _MOST_ENDS = 3, 64
_REFERENCES = 512


def time_limit_as_terminal(data: Transitions) -> Seen:
    require_ends(data)
    lengths = data.episode_step + 1
    limit = lengths.max()
    pile = lengths == limit
    if limit == 1 or not data.terminated[pile].all() or flags_run_on(data):
        return None
    # Episodes that end by themselves do so at many lengths, and could all do so at one by chance.
    counts = np.unique(lengths[data.terminated & ~pile & ~data.lacks_start], return_counts=True)[1]
    hazards = counts / (np.cumsum(counts[::-1])[::-1] + pile.sum())
    if (
        pile.sum() < FEWEST_ENDS
        or (hazards > 0.25)[-1:].any()
        or hazards.max(initial=0) ** pile.sum() > 0.002
    ):
        return None
    if "obs" in data and _state_explains(data, pile):
        raise CannotTell("the longest episodes are equally long, but end in states of their own")
    return pile, (
        f"{pile.sum():,} of {data.ends.sum():,} episodes are stored as terminated after exactly "
        f"{limit:,} steps, and none is longer. That looks like a time limit stored as terminal, "
        "which teaches the critic that nothing follows those states. It usually comes from "
        "`done = terminated or truncated`. Store the two flags separately, and bootstrap unless "
        "`terminated` is set. A task that truly ends at that step looks the same: there, put the "
        "remaining time in the observation, or silence this check."
    )


def no_reset(data: Transitions) -> Seen:
    require_ends(data)
    if not flags_run_on(data):
        return None
    after = np.roll(data.ends & data.follows, 1) & data.ends
    return after, (
        f"{after.sum():,} transitions carry on from the end of an episode, and are flagged as "
        "ends themselves. The environment was stepped after its episode was over. Call "
        "`obs, info = env.reset()` whenever `terminated or truncated` is true."
    )


def require_ends(data: Transitions) -> None:
    if not any(name in data for name in ("terminated", "truncated", "done")):
        raise CannotTell("there is no field terminated, truncated or done")
    if data.ends.sum() < FEWEST_ENDS:
        raise CannotTell(f"fewer than {FEWEST_ENDS} episodes end in the data")


def flags_run_on(data: Transitions) -> bool:
    ends = data.ends & data.follows
    # In a bandit, every step is terminal.
    if ends.sum() < 10 or (data.terminated.all() and not data.truncated.any()):
        return False
    return bool((np.roll(data.ends, -1) & data.joined)[ends].mean() >= 0.9)


def _state_explains(data: Transitions, pile: np.ndarray) -> bool:
    """Whether a clock, a goal or a fall sets these last steps apart from all other steps."""
    obs, next_obs = data.states
    # After a reset that came too early, next_obs says nothing about the end.
    is_own = "next_obs" in data and not data.joined[pile & data.follows].all()
    states = next_obs if is_own else obs
    last, others = spaced(np.flatnonzero(pile), _MOST_ENDS), np.flatnonzero(~data.ends)
    marks = np.column_stack([states, *(flat_leaves(data["reward"]) if "reward" in data else [])])
    if len(others) == 0:
        return False
    is_above = marks[last].min(axis=0) > marks[others].max(axis=0)
    if (is_above | (marks[last].max(axis=0) < marks[others].min(axis=0))).any():
        return True
    # The steps just before the ends are the nearest rivals, but not those of the same episode.
    late = others[data.episode_step[others] >= data.episode_step[last[0]] - 2]
    rivals = np.union1d(spaced(others, _REFERENCES), late[-_REFERENCES:])
    episodes = np.cumsum(np.roll(~data.inside, 1))
    to_rivals = cdist(states[last], states[rivals])
    to_rivals[episodes[last, None] == episodes[rivals]] = np.inf
    to_ends = cdist(states[last], states[last])
    np.fill_diagonal(to_ends, np.inf)
    return bool((to_ends.min(axis=1) < to_rivals.min(axis=1)).mean() >= 0.5)
