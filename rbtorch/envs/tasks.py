"""Three standard average-reward tasks."""

import math

import numpy as np
from scipy import sparse

from rbtorch._checks import number_in, whole_number
from rbtorch.envs.finite_mdp import FiniteMDP

_MOST_PROBABILITIES = 2 * 10**9
_GARNET_ATTEMPTS = 200


class AccessControl(FiniteMDP):
    """The queue of Sutton and Barto, Example 10.2: reject (0) or accept (1) each customer.

    The state is `4 * free servers + i`, where the waiting customer has priority `2**i`.
    """

    def __init__(self) -> None:
        servers, priorities, release = 10, (1, 2, 4, 8), 0.06
        kinds = len(priorities)
        transitions = np.zeros((servers + 1, kinds, 2, servers + 1, kinds))
        rewards = np.zeros((servers + 1, kinds, 2))
        rewards[1:, :, 1] = priorities
        for free in range(servers + 1):
            for accept in (0, 1):
                still_free = max(free - accept, 0)
                busy = servers - still_free
                for freed in range(busy + 1):
                    chance = math.comb(busy, freed) * release**freed
                    chance *= (1 - release) ** (busy - freed)
                    transitions[free, :, accept, still_free + freed, :] = chance / kinds
        states = (servers + 1) * kinds
        super().__init__(
            transitions.reshape(states, 2, states),
            rewards.reshape(states, 2),
            initial_state=servers * kinds,
        )


class RiverSwim(FiniteMDP):
    """Six states in a row: drift left (0) to a small reward, or swim right (1) to a large one."""

    def __init__(self) -> None:
        states, left, right = 6, 0, 1
        transitions = np.zeros((states, 2, states))
        for state in range(states):
            transitions[state, left, max(state - 1, 0)] = 1
        transitions[0, right, :2] = 0.4, 0.6
        for state in range(1, states - 1):
            transitions[state, right, state - 1 : state + 2] = 0.05, 0.6, 0.35
        transitions[-1, right, -2:] = 0.4, 0.6
        rewards = np.zeros((states, 2))
        rewards[0, left] = 0.005
        rewards[-1, right] = 1
        super().__init__(transitions, rewards)


class Garnet(FiniteMDP):
    """A random MDP in which every state can be reached from every other.

    Each state and action has a reward drawn uniformly from [-1, 1].

    Args:
        states: The number of states.
        actions: The number of actions.
        branching: The number of possible next states for each state and action.
        stay_probability: The probability that a step leaves the state as it is. The chain then
            mixes `1 / (1 - stay_probability)` times more slowly, and each policy keeps its average
            reward.
        seed: Determines the MDP.
    """

    def __init__(
        self,
        states: int = 30,
        actions: int = 4,
        branching: int = 3,
        *,
        stay_probability: float = 0.0,
        seed: int = 0,
    ) -> None:
        states = whole_number("states", states)
        actions = whole_number("actions", actions)
        if states**2 * actions > _MOST_PROBABILITIES:
            raise ValueError(
                f"states² × actions must be at most {_MOST_PROBABILITIES:,}, as every transition "
                f"probability is stored, not {states**2 * actions:,}"
            )
        branching = whole_number("branching", branching)
        stay = number_in("stay_probability", stay_probability, 0, 1)
        if branching > states:
            raise ValueError(f"branching is {branching}, but there are only {states} states")
        rng = np.random.default_rng(whole_number("seed", seed, minimum=0))
        moves = _irreducible_transitions(states, actions, branching, rng)
        transitions = (1 - stay) * moves + stay * np.eye(states)[:, None, :]
        super().__init__(transitions, rng.uniform(-1, 1, (states, actions)))


def _irreducible_transitions(
    states: int, actions: int, branching: int, rng: np.random.Generator
) -> np.ndarray:
    for _ in range(_GARNET_ATTEMPTS):
        transitions = np.zeros((states, actions, states))
        for row in transitions.reshape(-1, states):
            row[rng.choice(states, branching, replace=False)] = rng.dirichlet(np.ones(branching))
        classes, _ = sparse.csgraph.connected_components(
            transitions.any(axis=1), connection="strong"
        )
        if classes == 1:
            return transitions
    raise ValueError(
        f"{_GARNET_ATTEMPTS} draws of Garnet({states}, {actions}, {branching}) were all reducible: "
        "raise branching or actions"
    )
