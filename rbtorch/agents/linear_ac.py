"""The linear actor-critic with replay, Algorithm 1 of the paper.

Di Castro Shashua, Mannor and Di Castro (2022), "Analysis of Stochastic Processes through Replay
Buffers". "Line n" below is that line of the algorithm.
"""

import math
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rbtorch._checks import flag, number_in
from rbtorch._trees import as_array
from rbtorch.agents.base import Agent
from rbtorch.agents.parts import inputs
from rbtorch.agents.parts.linear_features import OneHot, critic_features
from rbtorch.agents.parts.placement import sent_to, widest_float
from rbtorch.agents.parts.step_sizes import StepSize, breaches_of_assumption_5
from rbtorch.replay import Batch


class Parameters(NamedTuple):
    eta: Tensor  # []: the estimate of the average reward
    w: Tensor  # [d]: the critic, V(s) = φ(s)·w
    theta: Tensor  # [m, actions]: the actor, π(·|s) = softmax(ψ(s)·θ)


class Rows(NamedTuple):
    """The K transitions of a batch. In the paper, every `steps` and `weight` is 1."""

    phi: Tensor  # [K, d]: φ(S)
    psi: Tensor  # [K, m]: ψ(S)
    action: Tensor  # [K]
    reward: Tensor  # [K]: summed over `steps` steps
    next_phi: Tensor  # [K, d]: φ(S'), `steps` steps later
    steps: Tensor  # [K]
    weight: Tensor  # [K]: the sampler's importance weights


def td_errors(eta: Tensor, w: Tensor, rows: Rows) -> Tensor:
    return rows.reward - rows.steps * eta + rows.next_phi @ w - rows.phi @ w


def algorithm_1(
    parameters: Parameters,
    rows: Rows,
    *,
    alpha_eta: float,
    alpha_w: float,
    alpha_theta: float,
    theta_bound: float,
) -> tuple[Parameters, Tensor]:
    """Lines 7 to 10: the parameters at time t + 1 from those at time t, and the TD errors."""
    eta, w, theta = parameters
    share = rows.weight / len(rows.weight)  # 1/K

    # Line 7.
    delta = td_errors(eta, w, rows)
    # Line 8.
    next_eta = eta + alpha_eta * (share @ (rows.reward / rows.steps - eta))
    # Line 9.
    next_w = w + alpha_w * ((share * delta) @ rows.phi)
    # Line 10. For a softmax, ∇ log π(A|S) is the outer product of ψ(S) and onehot(A) - π(·|S).
    # The paper prints a minus sign before the step, which would minimise the reward.
    score = nn.functional.one_hot(rows.action, theta.shape[1]) - (rows.psi @ theta).softmax(dim=1)
    ascent = rows.psi.T @ ((share * delta)[:, None] * score)
    next_theta = (theta + alpha_theta * ascent).clamp(-theta_bound, theta_bound)  # Γ

    return Parameters(next_eta, next_w, next_theta), delta


class LinearActorCritic(Agent):
    """The paper's average-reward actor-critic, with a linear critic and a softmax actor.

    The actor has one logit for each Discrete state and action, and shares the critic's tiles for a
    Box. It computes in float64, or in float32 on a device that has no float64.

    Args:
        observation_space: Discrete, or a flat Box.
        action_space: Discrete.
        seed: Seeds the agent's RNG.
        device: Where the agent computes.
        features: The critic's features. For Discrete observations, "one_hot", "random_binary" or a
            matrix `[states, d]`; for a Box, "tile_coding". "auto" is the first of these that fits.
        num_features: The number of random binary features (8 by default), or the most that tile
            coding uses (4,096 by default).
        tilings: The number of shifted grids in tile coding.
        tiles: The number of tiles on each side of a grid.
        tile_bounds: The range that the tiles span, `[components, 2]`; the space's bounds by
            default.
        eta_step: The step size of the average reward: a `StepSize`, or a number for a constant one.
        critic_step: The critic's step size, in the same form.
        actor_step: The actor's step size, in the same form.
        theta_bound: Each of the actor's weights is clipped to plus or minus this.
        freeze_actor: Keeps the policy as it is, for policy evaluation.
    """

    buffer_dtypes = {"reward": torch.float64}  # noqa: RUF012
    _scalar_action = int

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        seed: int = 0,
        device: str | torch.device = "cpu",
        features: str | ArrayLike = "auto",
        num_features: int | None = None,
        tilings: int = 8,
        tiles: int = 3,
        tile_bounds: ArrayLike | None = None,
        eta_step: StepSize | float = StepSize(0.05, 1e4, 0.6),  # noqa: B008
        critic_step: StepSize | float = StepSize(0.1, 1e4, 0.6),  # noqa: B008
        actor_step: StepSize | float = StepSize(0.3, 1e5, 0.8),  # noqa: B008
        theta_bound: float = 10.0,
        freeze_actor: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space, seed=seed, device=device)
        if not isinstance(action_space, gym.spaces.Discrete):
            raise ValueError(f"the linear actor-critic needs Discrete actions, not {action_space}")
        self.first_action = int(action_space.start)
        self.phi = critic_features(
            observation_space,
            features,
            num_features=num_features,
            tilings=tilings,
            tiles=tiles,
            tile_bounds=tile_bounds,
        )
        self.psi = self.phi
        if isinstance(observation_space, gym.spaces.Discrete):
            self.psi = OneHot(observation_space, drop_reference=False)

        # Line 2.
        self.eta = _zeros()
        self.w = _zeros(self.phi.size)
        self.theta = _zeros(self.psi.size, int(action_space.n))
        self.theta_bound = number_in("theta_bound", theta_bound, 0, math.inf, open_low=True)
        self.freeze_actor = flag("freeze_actor", freeze_actor)

        # Line 3.
        self.eta_step, self.critic_step, self.actor_step = (
            step if isinstance(step, StepSize) else StepSize(step)
            for step in (eta_step, critic_step, actor_step)
        )
        moving_actor = None if freeze_actor else self.actor_step
        if breaches := breaches_of_assumption_5(self.eta_step, self.critic_step, moving_actor):
            warnings.warn(
                f"the step sizes break Assumption 5, so the agent may not converge: "
                f"{'; '.join(breaches)}",
                stacklevel=2,
            )
        self.updates = 0
        # Assumption 1 wants |r| <= 1. Scaling the rewards down would scale η, w and δ alike, so
        # they stay in the environment's units and the actor's step is divided by this instead.
        self.reward_bound = 1.0
        self.to(self.device, widest_float(self.device))
        self.buffer_dtypes = {
            name: self.float_dtype if dtype == torch.float64 else dtype
            for name, dtype in self.buffer_dtypes.items()
        }

    def select_actions(
        self, obs: Any, state: Any = None, explore: bool = True
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Choose an action for each of several environments (line 5 of Algorithm 1).

        Args:
            obs: Observations as tensors `[batch, ...]`.
            state: Passed through, since this agent has no memory.
            explore: Whether to sample from the policy, or else take its most likely action.

        Returns:
            The actions `[batch]`, the state, and an empty dict of extra fields.
        """
        logits = self.psi(obs if isinstance(obs, Tensor) else self._observed(obs)) @ self.theta
        if not explore:
            return self.first_action + logits.argmax(dim=1), state, {}
        # One uniform number an action: the compiled path draws the same numbers in blocks.
        thresholds = as_array(logits.softmax(dim=1)).cumsum(axis=1)[:, :-1]
        indices = (thresholds <= self.rng.random((len(obs), 1))).sum(axis=1)
        return self.first_action + indices, state, {}

    def select_warmup_actions(self, obs: Any, state: Any = None) -> tuple[Any, Any, dict[str, Any]]:
        return self._uniform_actions(obs), state, {}

    def update(self, batch: Batch) -> dict[str, Tensor]:
        rows = self._rows(batch)
        reward_bound = max(self.reward_bound, float((rows.reward / rows.steps).abs().max()))
        alpha_eta, alpha_w, alpha_theta = self.step_sizes(self.updates)
        parameters, delta = algorithm_1(
            Parameters(self.eta, self.w, self.theta),
            rows,
            alpha_eta=alpha_eta,
            alpha_w=alpha_w,
            alpha_theta=alpha_theta / reward_bound,
            theta_bound=self.theta_bound,
        )
        self.adopt(parameters, reward_bound, updates=1, rewards=rows.reward)
        return {"td_error": delta, "eta": parameters.eta}

    def reset_parameters(self) -> None:
        """Set η, w and θ to 0, where they start."""
        for each in (self.eta, self.w, self.theta):
            each.zero_()

    def td_error(self, batch: Batch) -> Tensor:
        return td_errors(self.eta, self.w, self._rows(batch))

    def gradient(self, batch: Batch) -> Tensor:
        """Compute the critic's semi-gradient of the mean of δ²/2, which line 9 descends.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.

        Returns:
            The gradient `[d]` with respect to `w`.
        """
        rows = self._rows(batch)
        return -(rows.weight * td_errors(self.eta, self.w, rows)) @ rows.phi / len(rows.phi)

    def policy_table(self) -> np.ndarray:
        """π(a|s) as a [states, actions] array, for the exact solutions in `rbtorch.theory`."""
        if not isinstance(self.observation_space, gym.spaces.Discrete):
            raise ValueError("a policy table needs Discrete observations")
        return self.theta.softmax(dim=1).cpu().numpy()

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "updates": self.updates, "reward_bound": self.reward_bound}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.updates = state["updates"]
        self.reward_bound = state["reward_bound"]

    def _observed(self, obs: Any, add_axis: bool = False) -> Tensor:
        obs = as_array(obs)[None] if add_axis else as_array(obs)
        checked = inputs.observed(self.observation_space, obs)
        # Tiles are found before any rounding, as they are for stored transitions.
        return sent_to(self.device, np.array(obs) if checked.dtype.kind == "f" else checked)

    def _rows(self, batch: Batch) -> Rows:
        inputs.check_batch(batch)
        phi = self.phi(batch["obs"])
        next_phi = self.phi(batch["next_obs"])
        if (ended := inputs.terminated(batch)).any():
            next_phi = next_phi * ~ended[:, None]
        action = inputs.whole(inputs.per_row(batch["action"], "action"), "a Discrete action")
        return Rows(
            phi=phi,
            psi=phi if self.psi is self.phi else self.psi(batch["obs"]),
            action=action - self.first_action,
            reward=inputs.per_row(batch["reward"], "reward").to(phi.dtype),
            next_phi=next_phi,
            steps=inputs.per_row(batch.steps, "steps").to(phi.dtype),
            weight=batch.weights.to(phi.dtype),
        )

    def step_sizes(self, t: Any) -> tuple[Any, Any, Any]:
        """Look up the step sizes of an update.

        Args:
            t: The update's number, or an array of them.

        Returns:
            The step sizes of η, w and θ, each shaped like `t`.
        """
        actor_step = StepSize(0.0) if self.freeze_actor else self.actor_step
        return self.eta_step(t), self.critic_step(t), actor_step(t)

    def adopt(
        self, parameters: Parameters, reward_bound: float, *, updates: int, rewards: Tensor
    ) -> None:
        """Take over the result of some updates, or raise an error if it is not finite.

        Args:
            parameters: The new η, w and θ.
            reward_bound: The largest absolute reward so far, and at least 1.
            updates: How many updates were made.
            rewards: The rewards that they used, which help an error to name its cause.
        """
        if not math.isfinite(parameters.eta + parameters.w.sum() + parameters.theta.sum()):
            if not rewards.isfinite().all():
                cause = "a reward is NaN or infinite"
            elif not parameters.eta.isfinite() or parameters.eta.abs() > 1e6 * reward_bound:
                cause = f"η diverged; lower eta_step (it starts at {self.eta_step.initial:g})"
            else:
                cause = (
                    f"the critic diverged; lower critic_step "
                    f"(it starts at {self.critic_step.initial:g})"
                )
            raise FloatingPointError(
                f"the linear actor-critic's parameters turned NaN or infinite "
                f"by update {self.updates + updates}: {cause}"
            )
        self.eta.copy_(parameters.eta)
        self.w.copy_(parameters.w)
        if not self.freeze_actor:
            self.theta.copy_(parameters.theta)
        self.reward_bound = reward_bound
        self.updates += updates


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)
