"""Algorithm 1 on a finite MDP as one compiled loop.

It mirrors `linear_ac.algorithm_1` with unit weights. It draws nothing: all random numbers are
handed in, so that it follows the same run as the torch path.
"""

from typing import NamedTuple

import numpy as np

from rbtorch._jit import kernel


class Model(NamedTuple):
    cumulative: np.ndarray  # [S, A, S]: running sums of the transition probabilities
    rewards: np.ndarray  # [S, A]
    # The critic's features by compressed rows: state s has entries starts[s] to starts[s + 1].
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Transitions(NamedTuple):
    obs: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_obs: np.ndarray
    truncated: np.ndarray


class Plan(NamedTuple):
    """What each of T steps draws and uses."""

    action_draws: np.ndarray  # [T], uniform
    state_draws: np.ndarray  # [T], uniform
    ids: np.ndarray  # [T, K]: the rows of each batch
    alpha_eta: np.ndarray  # [T]
    alpha_w: np.ndarray  # [T]
    alpha_theta: np.ndarray  # [T]


@kernel(error_model="numpy")
def run_steps(
    model: Model,
    plan: Plan,
    stored: Transitions,
    written: int,
    new: Transitions,
    n_step: int,
    state: int,
    eta: float,
    w: np.ndarray,
    theta: np.ndarray,
    theta_bound: float,
    reward_bound: float,
    freeze_actor: bool,
) -> tuple[float, float, np.ndarray]:
    """Fill `new`, change `w` and `theta`, and return η, the reward bound and each batch's mean δ.

    A row with an id below `written` is in the ring `stored`; later ones are in `new`.
    """
    steps, batch_size = plan.ids.shape
    num_states, num_actions = theta.shape
    starts, columns, values = model.starts, model.columns, model.values
    capacity = len(stored.obs)
    mean_delta = np.empty(steps)
    delta = np.empty(batch_size)
    states = np.empty(batch_size, np.int64)
    actions = np.empty(batch_size, np.int64)
    policy = np.empty_like(theta)
    for s in range(num_states):
        _softmax(theta, policy, s)
    refreshed_at = np.full(num_states, -1)

    for t in range(steps):
        # Line 5.
        action, threshold = 0, policy[state, 0]
        while action < num_actions - 1 and threshold <= plan.action_draws[t]:
            action += 1
            threshold += policy[state, action]
        new.obs[t], new.action[t], new.reward[t] = state, action, model.rewards[state, action]
        state = np.searchsorted(model.cumulative[state, action], plan.state_draws[t], "right")
        new.next_obs[t] = state

        # Lines 6 and 7.
        total_rate, total_delta = 0.0, 0.0
        for j in range(batch_size):
            first = plan.ids[t, j]
            reward, span, s, s_next, ended = 0.0, 0, 0, 0, False
            # An n-step window stops at the newest row and at a truncation.
            while span < n_step and first + span <= written + t and not ended:
                row = first + span
                if row >= written:
                    i = row - written
                    if span == 0:
                        s, actions[j] = new.obs[i], new.action[i]
                    reward += new.reward[i]
                    s_next = new.next_obs[i]
                else:
                    i = row % capacity
                    if span == 0:
                        s, actions[j] = stored.obs[i], stored.action[i]
                    reward += stored.reward[i]
                    s_next, ended = stored.next_obs[i], stored.truncated[i]
                span += 1
            error = reward - span * eta
            for entry in range(starts[s_next], starts[s_next + 1]):
                error += values[entry] * w[columns[entry]]
            for entry in range(starts[s], starts[s + 1]):
                error -= values[entry] * w[columns[entry]]
            states[j], delta[j] = s, error
            total_delta += error
            total_rate += reward / span
            reward_bound = max(reward_bound, abs(reward / span))
        mean_delta[t] = total_delta / batch_size

        # Line 8.
        eta += plan.alpha_eta[t] * (total_rate / batch_size - eta)

        # Line 9.
        step = plan.alpha_w[t] / batch_size
        for j in range(batch_size):
            for entry in range(starts[states[j]], starts[states[j] + 1]):
                w[columns[entry]] += step * delta[j] * values[entry]

        # Line 10. `policy` stays that of time t until every row has made its step.
        if freeze_actor:
            continue
        step = plan.alpha_theta[t] / reward_bound / batch_size
        for j in range(batch_size):
            s = states[j]
            for a in range(num_actions):
                theta[s, a] += step * delta[j] * ((a == actions[j]) - policy[s, a])
        # Γ. A state outside the batch has not moved, but it may have started outside the box.
        for j in range(num_states if t == 0 else batch_size):
            s = j if t == 0 else states[j]
            if refreshed_at[s] != t:
                refreshed_at[s] = t
                for a in range(num_actions):
                    if abs(theta[s, a]) > theta_bound:
                        theta[s, a] = np.copysign(theta_bound, theta[s, a])
                _softmax(theta, policy, s)

    return eta, reward_bound, mean_delta


@kernel(error_model="numpy", inline="always")
def _softmax(theta: np.ndarray, policy: np.ndarray, s: int) -> None:
    num_actions = theta.shape[1]
    largest = theta[s, 0]
    for a in range(1, num_actions):
        largest = max(largest, theta[s, a])
    total = 0.0
    for a in range(num_actions):
        policy[s, a] = np.exp(theta[s, a] - largest)
        total += policy[s, a]
    for a in range(num_actions):
        policy[s, a] /= total
