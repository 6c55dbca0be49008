"""Soft Actor-Critic (Haarnoja et al., 2018), and RVI-SAC (Hisaki and Ono, 2024)."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn

from rbtorch._checks import flag, number_in
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.action_codecs import BoxActions
from rbtorch.agents.parts.members import for_each_row, mean_square, weighted_sum
from rbtorch.agents.parts.networks import MLP, Network, with_options
from rbtorch.agents.parts.optimiser import OptimiserChoice, include_without_decay
from rbtorch.agents.parts.settings import Setting, add_missing_target
from rbtorch.agents.parts.target import Target
from rbtorch.replay import Batch

LOG_STD_RANGE = (-20.0, 2.0)


def squashed_gaussian(mean: Tensor, log_std: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The action tanh(mean + std * noise), and its log density."""
    action = torch.addcmul(mean, log_std.exp(), noise).tanh()
    slope = torch.addcmul(action.new_full((), 1 + 1e-6), action, action, value=-1)  # kept above 0
    surprise = torch.addcmul(log_std + slope.log(), noise, noise, value=0.5).sum(1)
    return action, torch.rsub(surprise, -0.5 * math.log(2 * math.pi) * mean.shape[1])


def soft_value(twin_q: Tensor, log_prob: Tensor, temperature: Tensor) -> Tensor:
    """The lowest of the critics `[critics, batch]`, plus the entropy bonus."""
    temperature = for_each_row(temperature, log_prob)
    lowest = twin_q.min(0).values if twin_q.requires_grad else twin_q.amin(0)  # each is quicker
    return torch.addcmul(lowest, temperature, log_prob, value=-1)


def twin_critic_loss(twin_q: Tensor, target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean of δ² over all critics `[critics, batch]`, and each row's mean δ."""
    errors = target - twin_q
    return mean_square(errors, weights), errors.detach().mean(0)


def temperature_loss(log_temperature: Tensor, entropy: Tensor, target_entropy: float) -> Tensor:
    """Descending it raises the temperature while the entropy is below its target."""
    return log_temperature * (entropy - target_entropy)


class SAC(DeepAgent):
    """Soft Actor-Critic, with a tanh-Gaussian policy and twin critics.

    With `average_reward`, the target has no discount and subtracts a running mean of the next
    states' soft values, which settles at the reward per step, entropy bonus included.

    Args:
        observation_space: The space of one environment's observations.
        action_space: A bounded Box.
        seed: Seeds the weights and the agent's RNG.
        device: Where the agent computes.
        network: A class or function of `(space, outputs)` that builds each network, such as `MLP`
            or `functools.partial(MLP, hidden=[256, 256])`.
        critic_options: Arguments of `network` that differ for the critic, such as `{"layer_norm":
            True}`.
        gamma: The discount. It is ignored with `average_reward`.
        average_reward: Maximises the reward per step of a task that never ends, without a discount.
        reward_rate_lr: The step size of the estimate of that reward per step.
        lr: The learning rate.
        lr_half_life: The number of updates in which the learning rate halves. None keeps it
            constant.
        tau: The coefficient of the target critics' Polyak update. With None there are no target
            networks, and the critics bootstrap from themselves.
        temperature: The entropy coefficient at the start.
        learn_temperature: Whether to adjust it until the entropy meets its target.
        target_entropy: That target, for actions scaled to [-1, 1]. None means minus the number of
            action dimensions.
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
    tau: Any = Setting(add_missing_target)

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
        average_reward: bool = False,
        reward_rate_lr: float = 0.005,
        lr: float = 1e-3,
        lr_half_life: float | None = None,
        tau: float | None = 0.005,
        temperature: float = 1.0,
        learn_temperature: bool = True,
        target_entropy: float | None = None,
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
            average_reward,
            optimiser=optimiser,
            weight_decay=weight_decay,
            lr_half_life=lr_half_life,
            reset_every=reset_every,
        )
        self.actions = BoxActions(action_space, type(self).__name__, self.device)
        self.reward_rate_lr = number_in("reward_rate_lr", reward_rate_lr, 0, 1)
        self.tau = None if tau is None else number_in("tau", tau, 0, 1, open_low=True)
        temperature = number_in("temperature", temperature, 0, math.inf, open_low=True)
        if target_entropy is None:
            target_entropy = -self.actions.size
        self.target_entropy = number_in("target_entropy", target_entropy, -math.inf, math.inf)

        self.actor = self.build(network, 2 * self.actions.size)
        self.critic = self.build_twin_critics(with_options(network, critic_options), critics)
        self.target_critic = None if tau is None else Target(self.critic)
        self._first_log_temperature = math.log(temperature)
        self.log_temperature = nn.Parameter(
            torch.tensor(self._first_log_temperature, device=self.device),
            requires_grad=flag("learn_temperature", learn_temperature),
        )
        self.critic_optimiser = self.build_optimiser(self.critic.parameters(), lr)
        self.actor_optimiser = self.build_optimiser(self.actor.parameters(), lr)

    def __setattr__(self, name: str, value: Any) -> None:
        # The temperature shares the actor's step, whichever optimiser is assigned.
        if name == "actor_optimiser" and self.log_temperature.requires_grad:
            include_without_decay(value, self.log_temperature)
        super().__setattr__(name, value)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        nn.init.constant_(self.log_temperature, self._first_log_temperature)

    def policy(self, obs: Any) -> tuple[Tensor, Tensor]:
        """Compute the policy's Gaussian, before the tanh.

        Args:
            obs: Observations as tensors `[batch, ...]`.

        Returns:
            Its mean and log standard deviation, each `[batch, action dimensions]`.
        """
        mean, log_std = speed.call(self.actor, obs).chunk(2, 1)
        # hardtanh is a clamp whose gradient takes one call rather than five.
        return mean, nn.functional.hardtanh(log_std, *LOG_STD_RANGE)

    def _draw_exploration(self, obs: Any) -> Tensor:
        return self._exploration_normal(obs)

    def _network_actions(self, obs: Any, noise: Tensor | None) -> Tensor:
        mean, log_std = self.policy(obs)
        return (mean if noise is None else torch.addcmul(mean, log_std.exp(), noise)).tanh()

    def next_value(self, next_obs: Any, noise: Tensor) -> Tensor:
        """Compute the soft value that the TD target bootstraps from, without gradients.

        Args:
            next_obs: Next observations as tensors `[batch, ...]`.
            noise: Standard normal noise for the policy's next actions, `[batch, action
                dimensions]`.

        Returns:
            Values `[batch]`.
        """
        critic = self.critic if self.tau is None else self.target_critic
        with speed.no_grad(), self.modes.fixed_statistics():
            with self.modes.steady():
                action, log_prob = squashed_gaussian(*self.policy(next_obs), noise)
            twin_q = speed.call(critic, (next_obs, action)).squeeze(
                2
            )  # with any dropout, as in DroQ
            return soft_value(twin_q, log_prob, self.log_temperature.exp())

    def critic_loss(
        self, batch: Batch, next_value: Tensor | None = None, twin_q: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Compute the critics' loss, without drawing a random number.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            next_value: The soft values `[batch]` to bootstrap from; by default those of the
                policy's mean action.
            twin_q: The critics' values `[critics, batch]` of the stored actions, if they are known
                already.

        Returns:
            The scalar loss, and the detached TD errors `[batch]`, averaged over the critics.
        """
        if next_value is None:  # without noise, the TD error is a fixed function of the row
            noise = self.reward_rate.new_zeros(len(batch.weights), self.actions.size)
            next_value = self.next_value(batch["next_obs"], noise)
        reward, discount = self.reward_and_discount(batch)
        if twin_q is None:
            taken = self.actions.from_env(batch["action"], self.float_dtype)
            twin_q = speed.call(self.critic, (batch["obs"], taken)).squeeze(2)
        target = torch.addcmul(reward, discount, next_value)
        return twin_critic_loss(twin_q, target, self.weights_of(batch))

    def draw(self, batch_size: int) -> Any:
        return self.normal_noise(2, batch_size, self.actions.size)

    def learn(self, batch: Batch, drawn: Any) -> dict[str, Tensor]:
        noise, next_noise = drawn.unbind()
        # Before any step, so that a pack can try again if one member's policy raises.
        action, log_prob = squashed_gaussian(*self.policy(batch["obs"]), noise)
        next_value = self.next_value(batch["next_obs"], next_noise)
        metrics = self.step_critic(batch, next_value, *self.critic_loss(batch, next_value))
        return {**metrics, **self.step_actor(batch, action, log_prob)}

    def step_critic(
        self, batch: Batch, next_value: Tensor, loss: Tensor, td_error: Tensor
    ) -> dict[str, Tensor]:
        """Take the critics' gradient step, and then update their targets and the reward rate.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            next_value: The soft values `[batch]` that the loss bootstrapped from.
            loss: The scalar loss from `critic_loss`.
            td_error: The TD errors `[batch]` from `critic_loss`.

        Returns:
            The metrics of this half of the update.
        """
        self.minimise(self.critic_optimiser, loss)
        if self.tau is not None:
            self.target_critic.follow(self.tau)
        metrics = {"td_error": td_error, "critic_loss": loss.detach()}
        if self.average_reward:
            mean_value = weighted_sum(self._shares(batch), next_value)
            metrics["reward_rate"] = self.reward_rate.lerp_(mean_value, self.reward_rate_lr).clone()
        return metrics

    def step_actor(self, batch: Batch, action: Tensor, log_prob: Tensor) -> dict[str, Tensor]:
        """Take the gradient steps of the actor and the temperature.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            action: The policy's sampled actions in [-1, 1], `[batch, action dimensions]`, with
                gradients.
            log_prob: Their log densities, `[batch]`.

        Returns:
            The metrics of this half of the update.
        """
        temperature, shares = self.log_temperature.detach().exp(), self._shares(batch)
        with self.modes.fixed_statistics():
            twin_q = speed.call(self.critic, (batch["obs"], action)).squeeze(2)
        actor_loss = weighted_sum(-shares, soft_value(twin_q, log_prob, temperature))
        entropy = -weighted_sum(shares, log_prob.detach())
        self.minimise(
            self.actor_optimiser,
            actor_loss + temperature_loss(self.log_temperature, entropy, self.target_entropy),
        )
        return {"actor_loss": actor_loss.detach(), "entropy": entropy, "temperature": temperature}

    def _shares(self, batch: Batch) -> Tensor:
        weights = self.weights_of(batch)
        return weights / weights.sum(-1, keepdim=True)
