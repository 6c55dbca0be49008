"""Twin Delayed DDPG (Fujimoto, van Hoof and Meger, 2018)."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor

from rbtorch._checks import number_in, whole_number
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.action_codecs import BoxActions
from rbtorch.agents.parts.members import mean_square, weighted_sum
from rbtorch.agents.parts.networks import MLP, Network, with_options
from rbtorch.agents.parts.optimiser import OptimiserChoice
from rbtorch.agents.parts.target import Target
from rbtorch.replay import Batch


def smoothed_action(action: Tensor, noise: Tensor, noise_clip: float) -> Tensor:
    """Target policy smoothing: bounded noise on an action that stays in [-1, 1]."""
    return (action + noise.clamp(-noise_clip, noise_clip)).clamp(-1, 1)


def clipped_double_q_loss(
    twin_q: Tensor, reward: Tensor, discount: Tensor, next_twin_q: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The critics `[critics, batch]` chase the lowest target: the weighted mean δ², and each δ."""
    errors = torch.addcmul(reward, discount, next_twin_q.amin(0)) - twin_q
    return mean_square(errors, weights), errors.detach().mean(0)


class TD3(DeepAgent):
    """Twin Delayed DDPG, with a deterministic policy and twin critics.

    The noise settings are in units of half the action range.

    Args:
        observation_space: The space of one environment's observations.
        action_space: A bounded Box.
        seed: Seeds the weights and the agent's RNG.
        device: Where the agent computes.
        network: A class or function of `(space, outputs)` that builds each network, such as `MLP`
            or `functools.partial(MLP, hidden=[256, 256])`.
        critic_options: Arguments of `network` that differ for the critic, such as `{"layer_norm":
            True}`.
        gamma: The discount.
        lr: The learning rate.
        lr_half_life: The number of updates in which the learning rate halves. None keeps it
            constant.
        tau: The coefficient of the target networks' Polyak update; 1 copies the weights.
        policy_delay: The number of updates for each step of the actor and the target networks.
        exploration_noise: The standard deviation of the Gaussian noise that is added when acting.
        target_noise: That of the noise on the TD target's action.
        target_noise_clip: The bound on the latter noise.
        torch_compile: Compiles the update with `torch.compile`.
        optimiser: A name from `torch.optim`, or a class or function of `(parameters, lr=...)`.
        weight_decay: The optimiser's weight decay. None means 0 for "adamw", "adam" and "sgd", and
            any other optimiser's own default.
        reset_every: The number of updates between resets of the networks and the optimisers'
            moments. None never resets them.
        critics: The number of critics. The TD target uses the lowest of their values.
    """

    packable = True
    actions: BoxActions

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        seed: int = 0,
        device: str | torch.device = "cpu",
        network: Network = MLP,
        critic_options: Mapping[str, Any] | None = None,
        gamma: float = 0.99,
        lr: float = 1e-3,
        lr_half_life: float | None = None,
        tau: float = 0.005,
        policy_delay: int = 2,
        exploration_noise: float = 0.1,
        target_noise: float = 0.2,
        target_noise_clip: float = 0.5,
        torch_compile: bool = False,
        optimiser: OptimiserChoice = "adamw",
        weight_decay: float | None = None,
        reset_every: int | None = None,
        critics: int = 2,
    ) -> None:
        super().__init__(
            observation_space,
            action_space,
            seed,
            device,
            torch_compile,
            gamma,
            optimiser=optimiser,
            weight_decay=weight_decay,
            lr_half_life=lr_half_life,
            reset_every=reset_every,
        )
        self.actions = BoxActions(action_space, "TD3", self.device)
        self.tau = number_in("tau", tau, 0, 1, open_low=True)
        self.policy_delay = whole_number("policy_delay", policy_delay)
        self.exploration_noise = number_in("exploration_noise", exploration_noise, 0, math.inf)
        self.target_noise = number_in("target_noise", target_noise, 0, math.inf)
        self.target_noise_clip = number_in("target_noise_clip", target_noise_clip, 0, math.inf)

        self.actor = self.build(network, self.actions.size)
        self.critic = self.build_twin_critics(with_options(network, critic_options), critics)
        self.target_actor = Target(self.actor)
        self.target_critic = Target(self.critic)
        self.critic_optimiser = self.build_optimiser(self.critic.parameters(), lr)
        self.actor_optimiser = self.build_optimiser(self.actor.parameters(), lr, self.policy_delay)

    def _draw_exploration(self, obs: Any) -> Tensor:
        return self.exploration_noise * self._exploration_normal(obs)

    def _network_actions(self, obs: Any, noise: Tensor | None) -> Tensor:
        action = self.actor(obs).tanh()
        return action if noise is None else action + noise

    def critic_loss(self, batch: Batch, noise: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute the critics' loss, without drawing a random number.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            noise: Added to the TD target's actions after clipping, `[batch, action dimensions]`.
                None adds nothing.

        Returns:
            The scalar loss, and the detached TD errors `[batch]`, averaged over the critics.
        """
        next_obs = batch["next_obs"]
        with speed.no_grad():
            with self.modes.steady():
                next_action = self.target_actor(next_obs).tanh()
            if noise is not None:
                next_action = smoothed_action(next_action, noise, self.target_noise_clip)
            next_twin_q = self.target_critic((next_obs, next_action)).squeeze(2)
        reward, discount = self.reward_and_discount(batch)
        taken = self.actions.from_env(batch["action"], self.float_dtype)
        twin_q = self.critic((batch["obs"], taken)).squeeze(2)
        return clipped_double_q_loss(twin_q, reward, discount, next_twin_q, self.weights_of(batch))

    def draw(self, batch_size: int) -> tuple[Tensor, bool]:
        noise = self.target_noise * self.normal_noise(batch_size, self.actions.size)
        return noise, self.updates % self.policy_delay == 0

    def learn(self, batch: Batch, drawn: tuple[Tensor, bool]) -> dict[str, Tensor]:
        obs, weights = batch["obs"], self.weights_of(batch)
        noise, actors_turn = drawn
        critic_loss, td_error = self.critic_loss(batch, noise)
        self.minimise(self.critic_optimiser, critic_loss)
        metrics = {"td_error": td_error, "critic_loss": critic_loss.detach()}

        if actors_turn:
            action = self.actor(obs).tanh()
            with self.modes.fixed_statistics():
                first_q = self.critic((obs, action))[0, :, 0]
            actor_loss = -weighted_sum(weights / weights.sum(-1, keepdim=True), first_q)
            self.minimise(self.actor_optimiser, actor_loss)
            self.target_actor.follow(self.tau)
            self.target_critic.follow(self.tau)
            metrics["actor_loss"] = actor_loss.detach()
        return metrics
