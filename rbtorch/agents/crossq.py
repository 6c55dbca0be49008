"""CrossQ (Bhatt et al., 2024): SAC with batch normalisation in place of target networks."""

import warnings
from functools import partial
from typing import Any

import gymnasium as gym
from torch import Tensor

from rbtorch._checks import number_in, whole_number
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.inputs import join_tensors
from rbtorch.agents.parts.modes import keeps_statistics
from rbtorch.agents.parts.networks import MLP, Network
from rbtorch.agents.sac import SAC, soft_value, squashed_gaussian
from rbtorch.replay import Batch

_NORMALISED_MLP = partial(MLP, hidden=(128, 128), batch_norm=True)


class CrossQ(SAC):
    """CrossQ (Bhatt et al., 2024): SAC with batch normalisation in place of target networks.

    Args:
        observation_space: The space of one environment's observations.
        action_space: A bounded Box.
        network: As for `SAC`, but it should use batch normalisation, as the default does.
        policy_delay: The number of updates for each step of the actor and the temperature.
        adam_beta1: Adam's momentum coefficient.
        **options: Any other arguments of `SAC`, except `tau`.
    """

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        network: Network = _NORMALISED_MLP,
        policy_delay: int = 3,
        adam_beta1: float = 0.5,
        **options: Any,
    ) -> None:
        if "tau" in options:
            raise ValueError("CrossQ has no target network, so it takes no tau")
        super().__init__(observation_space, action_space, network=network, tau=None, **options)
        self.policy_delay = whole_number("policy_delay", policy_delay)
        if number_in("adam_beta1", adam_beta1, 0, 1) == 1:
            raise ValueError("adam_beta1 must be below 1")
        for group in [*self.critic_optimiser.param_groups, *self.actor_optimiser.param_groups]:
            if "betas" in group:
                group["betas"] = float(adam_beta1), group["betas"][1]
        for group in self.actor_optimiser.param_groups:
            if group["lr_half_life"]:  # It counts updates, not the actor's steps.
                group["lr_half_life"] /= self.policy_delay
        if not any(map(keeps_statistics, self.critic.modules())):
            warnings.warn(
                "CrossQ's critics have no batch normalisation, so their values may diverge: "
                "give MLP batch_norm=true, or your own network BatchNorm layers",
                stacklevel=2,
            )

    def joint_values(self, batch: Batch, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the current and next states in one pass, so that they are normalised alike.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            noise: Standard normal noise for the policy's next actions, `[batch, action
                dimensions]`.

        Returns:
            The critics' values `[critics, batch]`, and the next states' soft values `[batch]`.
        """
        with speed.no_grad(), self.modes.steady():
            next_action, log_prob = squashed_gaussian(*self.policy(batch["next_obs"]), noise)
        taken = self.actions.from_env(batch["action"], self.float_dtype)
        pairs = join_tensors([(batch["obs"], taken), (batch["next_obs"], next_action)])
        twin_q, next_twin_q = self.critic(pairs).squeeze(2).chunk(2, 1)
        with speed.no_grad():
            return twin_q, soft_value(next_twin_q, log_prob, self.log_temperature.exp())

    def draw(self, batch_size: int) -> tuple[Tensor, bool]:
        return super().draw(batch_size), self.updates % self.policy_delay == 0

    def learn(self, batch: Batch, drawn: tuple[Tensor, bool]) -> dict[str, Tensor]:
        (noise, next_noise), actors_turn = drawn[0].unbind(), drawn[1]
        twin_q, next_value = self.joint_values(batch, next_noise)
        metrics = self.step_critic(batch, next_value, *self.critic_loss(batch, next_value, twin_q))
        if actors_turn:
            action, log_prob = squashed_gaussian(*self.policy(batch["obs"]), noise)
            metrics.update(self.step_actor(batch, action, log_prob))
        return metrics
