"""What Algorithm 1 does in expectation at a fixed policy: Lemmas 5 and 6, and Theorem 2.

The arrays are those of `mdp`, and the critic's features are [S, d]. The policy is a softmax, and
derivatives are with respect to its logits, [S, A]. For logits `Ψ θ`, multiply them by `Ψᵀ`.
"""

import numpy as np
from numpy.typing import ArrayLike

from rbtorch.theory._arrays import checked_floats
from rbtorch.theory.chains import stationary_distribution
from rbtorch.theory.mdp import checked_mdp, checked_policy, differential_values, induced_chain


def expected_critic_update(
    transitions: ArrayLike,
    rewards: ArrayLike,
    policy: ArrayLike,
    features: ArrayLike,
    weights: ArrayLike,
) -> np.ndarray:
    """The critic's expected update, with the reward rate `η` at its limit (Lemma 5).

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.
        features: The critic's features `[S, d]`.
        weights: The critic's weights `[d]`.

    Returns:
        `E[δ φ(S)] = Φᵀ C Φ w + Φᵀ b`, with shape `[d]`.
    """
    fixed = _FixedPolicy(transitions, rewards, policy)
    slope, offset = fixed.critic_system(fixed.checked_features(features))
    weights = checked_floats("weights", weights)
    if weights.shape != offset.shape:
        raise ValueError(f"weights must be [d] = {offset.shape}, not {weights.shape}")
    return slope @ weights + offset


def critic_fixed_point(
    transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike, features: ArrayLike
) -> np.ndarray:
    """The weights to which the linear critic converges under a fixed policy (Theorem 2).

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.
        features: The critic's features `[S, d]`. They must be linearly independent, and unable to
            represent a constant.

    Returns:
        The weights `[d]`.
    """
    fixed = _FixedPolicy(transitions, rewards, policy)
    features = fixed.checked_features(features)
    visited = features[fixed.stationary > 0]
    dimension = features.shape[1]
    if np.linalg.matrix_rank(visited) < dimension:
        raise ValueError(
            "the critic has no unique fixed point: the features are linearly dependent on the "
            "states that the policy visits (Assumption 4.1)"
        )
    if np.linalg.matrix_rank(np.column_stack([visited, np.ones(len(visited))])) == dimension:
        raise ValueError(
            "the critic has no unique fixed point: the features can represent a constant "
            "(Assumption 4.3). With one-hot features, leave out one state"
        )
    slope, offset = fixed.critic_system(features)
    return np.linalg.solve(slope, -offset)


def policy_gradient(transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike) -> np.ndarray:
    """The exact gradient `∇η` of the average reward.

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.

    Returns:
        The gradient `[S, A]` with respect to the logits of a softmax policy.
    """
    values = differential_values(transitions, rewards, policy)
    return _FixedPolicy(transitions, rewards, policy).actor_update(values)


def expected_actor_update(
    transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike, features: ArrayLike
) -> np.ndarray:
    """The actor's expected update, with the critic at its fixed point (Lemma 6).

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.
        features: The critic's features `[S, d]`.

    Returns:
        `E[δ ∇log π(A|S)] = ∇η - ξ` with respect to the policy's logits, `[S, A]`.
    """
    fixed = _FixedPolicy(transitions, rewards, policy)
    weights = critic_fixed_point(transitions, rewards, policy, features)
    return fixed.actor_update(fixed.checked_features(features) @ weights)


def actor_bias(
    transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike, features: ArrayLike
) -> np.ndarray:
    """The difference `ξ` between the policy gradient and the actor's expected update (Lemma 6).

    Args:
        transitions: Transition probabilities `[S, A, S]`, indexed by state, action and next state.
        rewards: Mean rewards `[S, A]`.
        policy: Action probabilities `[S, A]`.
        features: The critic's features `[S, d]`.

    Returns:
        `ξ`, with shape `[S, A]`. It is 0 if the features represent the values up to a constant.
    """
    gradient = policy_gradient(transitions, rewards, policy)
    return gradient - expected_actor_update(transitions, rewards, policy, features)


class _FixedPolicy:
    """An MDP that has run under one policy for long enough to be stationary."""

    def __init__(self, transitions: ArrayLike, rewards: ArrayLike, policy: ArrayLike) -> None:
        self.transitions, self.rewards = checked_mdp(transitions, rewards)
        self.policy = checked_policy(policy, self.transitions)
        self.chain = induced_chain(self.transitions, self.policy)
        self.stationary = stationary_distribution(self.chain)

    def checked_features(self, features: ArrayLike) -> np.ndarray:
        features = checked_floats("features", features)
        if features.ndim != 2 or len(features) != len(self.chain):
            raise ValueError(f"features must be [{len(self.chain)}, d], not {features.shape}")
        return features

    def critic_system(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Φᵀ C Φ` and `Φᵀ b`, where `C = D (P - I)` and `b = D (r - η)`."""
        state_rewards = (self.policy * self.rewards).sum(axis=1)
        weighted = features.T * self.stationary
        slope = weighted @ (self.chain @ features - features)
        return slope, weighted @ (state_rewards - self.stationary @ state_rewards)

    def actor_update(self, values: np.ndarray) -> np.ndarray:
        """`E[δ ∇log π]` for a critic that believes in `values`."""
        action_values = self.rewards + self.transitions @ values
        advantages = action_values - (self.policy * action_values).sum(axis=1, keepdims=True)
        return self.stationary[:, None] * self.policy * advantages
