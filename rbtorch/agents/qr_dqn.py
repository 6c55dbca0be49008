"""QR-DQN (Dabney et al., 2018): DQN that learns quantiles of the return rather than its mean."""

from typing import Any

import gymnasium as gym
import torch
from torch import Tensor

from rbtorch._checks import whole_number
from rbtorch.agents.dqn import DQN, dueling_q
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.members import weighted_sum
from rbtorch.replay import Batch


def quantile_loss(
    quantiles: Tensor, targets: Tensor, weights: Tensor, huber: float | None
) -> tuple[Tensor, Tensor]:
    """Quantile regression of `[batch, N]` on samples `[batch, M]`, and each row's mean δ.

    The loss is summed over the quantiles, and is quadratic within `huber` of a sample.
    """
    count = quantiles.shape[1]
    levels = (torch.arange(count, dtype=quantiles.dtype, device=quantiles.device) + 0.5) / count
    guess, sample = torch.broadcast_tensors(quantiles[:, None, :], targets[:, :, None])
    if huber is None:
        distances = (sample - guess).abs()
    else:
        distances = speed.huber_losses(guess, sample, huber) / huber
    losses = (torch.where(sample < guess, 1 - levels, levels) * distances).sum(2).mean(1)
    td_error = (targets.mean(1) - quantiles.mean(1)).detach()
    return weighted_sum(weights / weights.shape[-1], losses), td_error


def of_action(quantiles: Tensor, action: Tensor) -> Tensor:
    """From `[batch, actions, N]`, the quantiles `[batch, N]` of the indices `[batch, 1]`."""
    return quantiles.gather(1, action[:, :, None].expand(-1, 1, quantiles.shape[2])).squeeze(1)


class QRDQN(DQN):
    """Quantile-regression DQN (Dabney et al., 2018), which acts on the mean of its quantiles.

    Args:
        observation_space: The space of one environment's observations.
        action_space: Discrete or MultiDiscrete.
        quantiles: The number of quantiles of each action's return.
        **options: Any other arguments of `DQN`.
    """

    packable = True

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        quantiles: int = 32,
        **options: Any,
    ) -> None:
        self.outputs_per_action = whole_number("quantiles", quantiles)
        super().__init__(observation_space, action_space, **options)

    def quantile_values(self, obs: Any, *, target: bool = False) -> Tensor:
        """Compute the quantiles of each action's return.

        Args:
            obs: Observations as tensors `[batch, ...]`.
            target: Whether to use the target network in place of the online one.

        Returns:
            Quantiles `[batch, actions, quantiles]`.
        """
        outputs = self.target_critic(obs) if target else self.critic(obs)
        outputs = outputs.unflatten(1, (-1, self.outputs_per_action))
        return dueling_q(outputs) if self.dueling else outputs

    def q_values(self, obs: Any, *, target: bool = False) -> Tensor:
        return self.legal_only(self.quantile_values(obs, target=target).mean(2), obs)

    def next_value(self, next_obs: Any) -> Tensor:
        """Compute the quantiles that the TD target bootstraps from.

        Args:
            next_obs: Next observations as tensors `[batch, ...]`.

        Returns:
            The best next action's quantiles, `[batch, quantiles]`.
        """
        quantiles = self.quantile_values(next_obs, target=True)
        q = self.q_values(next_obs) if self.double_q else quantiles.mean(2)
        return of_action(quantiles, self.legal_only(q, next_obs).argmax(1, keepdim=True))

    def critic_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        with speed.no_grad(), self.modes.steady():
            next_quantiles = self.next_value(batch["next_obs"])
        reward, discount = self.reward_and_discount(batch)
        targets = torch.addcmul(reward[:, None], discount[:, None], next_quantiles)
        taken = self.actions.from_env(batch["action"])
        quantiles = of_action(self.quantile_values(batch["obs"]), taken)
        return quantile_loss(quantiles, targets, self.weights_of(batch), self.huber)
