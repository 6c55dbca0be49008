"""Exact average-reward solutions of a finite MDP.

Every function takes arrays: transitions [S, A, S], mean rewards [S, A] and a policy [S, A].
Transient states, periodic chains and several recurrent classes are all allowed, since the
greedy policy of a learnt agent may have any of them.
"""

import numpy as np
from numpy.typing import ArrayLike

from rbtorch.theory._arrays import checked_floats, checked_probabilities
from rbtorch.theory.chains import limiting_matrix, recurrent_classes, total_until


def induced_chain(transitions: ArrayLike, policy: ArrayLike) -> np.ndarray:
    """The Markov chain of the states under a policy.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        policy: Action probabilities `[S, A]`.

    Returns:
        The transition matrix `[S, S]`.
    """
    transitions = _checked_transitions(transitions)
    return np.einsum("sa,sat->st", checked_policy(policy, transitions), transitions)


def average_reward(
    transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike, *, start: ArrayLike | None = None
) -> float:
    """The exact long-run reward a step, `η`, of a policy.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.
        start: The first state, or its distribution `[S]`. It is needed only if the result depends
            on it.

    Returns:
        The average reward.

    Examples:
        >>> from rbtorch import theory
        >>> from rbtorch.envs import RiverSwim
        >>> env, always_left = RiverSwim(), [[1, 0]] * 6
        >>> round(theory.average_reward(env.transitions, env.rewards, always_left), 3)
        0.005
    """
    transitions, rewards = checked_mdp(transitions, rewards)
    policy = checked_policy(policy, transitions)
    gains = limiting_matrix(induced_chain(transitions, policy)) @ (policy * rewards).sum(axis=1)
    if start is not None:
        return float(_start_distribution(start, len(gains)) @ gains)
    if np.ptp(gains) > 1e-9 * np.abs(rewards).max():
        raise ValueError(
            "the chain has no unique stationary distribution, and the average reward runs from "
            f"{gains.min():.6g} to {gains.max():.6g} with the first state: give start"
        )
    return float(gains[0])


def differential_values(
    transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike
) -> np.ndarray:
    """The state values of a policy in the average-reward setting.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.

    Returns:
        `V(s) = E[Σ (r_t - η) | S_0 = s]`, with shape `[S]`. Its stationary mean is 0.
    """
    transitions, rewards = checked_mdp(transitions, rewards)
    policy = checked_policy(policy, transitions)
    return _evaluate(induced_chain(transitions, policy), (policy * rewards).sum(axis=1))[1]


def optimal_policy(transitions: ArrayLike, rewards: ArrayLike) -> np.ndarray:
    """A deterministic policy with the highest average reward from every first state.

    It is found by multichain policy iteration (Puterman, 1994).

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.

    Returns:
        One-hot action probabilities `[S, A]`.
    """
    transitions, rewards = checked_mdp(transitions, rewards)
    states = np.arange(len(rewards))
    tie = 1e-12 * np.abs(rewards).max()
    actions = _far_sighted_actions(transitions, rewards)
    tried = set()
    # Exact arithmetic repeats only the optimum. Rounding could cycle among equally good policies.
    while actions.tobytes() not in tried:
        tried.add(actions.tobytes())
        gains, values = _evaluate(transitions[states, actions], rewards[states, actions])
        scores = transitions @ gains
        best_gain = scores >= scores.max(axis=1, keepdims=True) - tie
        if best_gain[states, actions].all():
            scores = np.where(best_gain, rewards + transitions @ values, -np.inf)
        actions = _improved(actions, scores, tie)
    return np.eye(rewards.shape[1])[actions]


def optimal_average_reward(
    transitions: ArrayLike, rewards: ArrayLike, *, start: ArrayLike | None = None
) -> float:
    """The highest average reward of any policy.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        start: The first state, or its distribution `[S]`. It is needed only if the result depends
            on it.

    Returns:
        The average reward of `optimal_policy`.
    """
    return average_reward(transitions, rewards, optimal_policy(transitions, rewards), start=start)


def checked_mdp(transitions: ArrayLike, rewards: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The two arrays in float64, or a ValueError that names the entry at fault."""
    transitions = _checked_transitions(transitions)
    rewards = checked_floats("rewards", rewards)
    if rewards.shape != transitions.shape[:2]:
        raise ValueError(f"rewards must be [S, A] = {transitions.shape[:2]}, not {rewards.shape}")
    return transitions, rewards


def checked_policy(policy: ArrayLike, transitions: np.ndarray) -> np.ndarray:
    policy = checked_floats("policy", policy)
    if policy.shape != transitions.shape[:2]:
        raise ValueError(f"policy must be [S, A] = {transitions.shape[:2]}, not {policy.shape}")
    return checked_probabilities("policy", policy)


def _checked_transitions(transitions: ArrayLike) -> np.ndarray:
    transitions = checked_floats("transitions", transitions)
    if transitions.ndim != 3 or transitions.shape[0] != transitions.shape[2]:
        raise ValueError(f"transitions must have shape [S, A, S], not {transitions.shape}")
    return checked_probabilities("transitions", transitions)


def _start_distribution(start: ArrayLike, states: int) -> np.ndarray:
    start = checked_floats("start", start)
    if start.shape == (states,):
        return checked_probabilities("start", start)
    if start.ndim > 0 or start not in np.arange(states):
        raise ValueError(f"start must be a state from 0 to {states - 1}, or {states} probabilities")
    return (np.arange(states) == start).astype(np.float64)


def _evaluate(chain: np.ndarray, rewards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's average reward and differential value."""
    limit = limiting_matrix(chain)
    gains = limit @ rewards
    # Measure from each class's most visited state, which is the quickest to return to.
    anchors = np.array([limit[states[0]].argmax() for states in recurrent_classes(chain)])
    values = total_until(chain, anchors, rewards - gains)
    return gains, values - limit @ values


def _far_sighted_actions(transitions: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """The optimum for a discount close to 1, as a start.

    From a worse one, iteration can meet policies that take so long to leave some states that
    rounding hides every other difference in their values.
    """
    discount, states = 1 - 1e-7, np.arange(len(rewards))
    actions = rewards.argmax(axis=1)
    tried = set()
    while actions.tobytes() not in tried:
        tried.add(actions.tobytes())
        system = np.eye(len(states)) - discount * transitions[states, actions]
        scores = rewards + discount * transitions @ np.linalg.solve(
            system, rewards[states, actions]
        )
        actions = _improved(actions, scores, tie=1e-13 * np.abs(scores).max())
    return actions


def _improved(actions: np.ndarray, scores: np.ndarray, tie: float) -> np.ndarray:
    """The best action in each state, keeping the present one unless it loses by over `tie`."""
    present = scores[np.arange(len(actions)), actions]
    return np.where(scores.max(axis=1) > present + tie, scores.argmax(axis=1), actions)
