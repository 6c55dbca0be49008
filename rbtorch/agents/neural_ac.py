"""The paper's Algorithm 1 with a neural actor and critic, and stabilisers as options."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import torch
from gymnasium import spaces
from torch import Tensor

from rbtorch._checks import number_in, positive_or_none
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.parts.action_codecs import BoxActions, DiscreteActions
from rbtorch.agents.parts.masks import legal_actions
from rbtorch.agents.parts.networks import MLP, Network, with_options
from rbtorch.agents.parts.optimiser import OptimiserChoice
from rbtorch.agents.parts.placement import sent_to
from rbtorch.agents.parts.settings import Setting, add_missing_target
from rbtorch.agents.parts.target import Target
from rbtorch.replay import Batch

LOG_STD_RANGE = (-5.0, 1.0)
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def td_loss(
    value: Tensor, reward: Tensor, discount: Tensor, next_value: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """A loss whose descent direction is the weighted mean of δ ∇V(s), and each row's δ."""
    error = torch.addcmul(reward, discount, next_value) - value
    return 0.5 * (weights * error * error).mean(), error.detach()


def policy_gradient_loss(log_prob: Tensor, td_error: Tensor, weights: Tensor) -> Tensor:
    """A loss whose descent direction is the weighted mean of δ ∇log π(a|s): the actor ascends."""
    return (-weights * td_error * log_prob).mean()


def truncated_importance(log_prob: Tensor, behaviour_log_prob: Tensor, cap: float) -> Tensor:
    """min(cap, π/μ), for a row that an older policy μ collected (Espeholt et al., 2018)."""
    return (log_prob - behaviour_log_prob).exp().clamp(max=cap)


def softmax_log_prob(logits: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """The log probability of the indices `action` `[batch, 1]`, and each row's entropy."""
    log_probs = logits.log_softmax(1)
    return log_probs.gather(1, action).squeeze(1), -(log_probs.exp() * log_probs).sum(1)


def gaussian_log_prob(mean: Tensor, log_std: Tensor, sample: Tensor) -> tuple[Tensor, Tensor]:
    """The log density of `sample` under a diagonal Gaussian, and each row's entropy."""
    log_scale = log_std + _LOG_SQRT_2PI
    z = (sample - mean) / log_std.exp()
    return (-0.5 * z * z - log_scale).sum(1), (log_scale + 0.5).sum(1)


class NeuralActorCritic(DeepAgent):
    """A softmax or tanh-Gaussian actor that follows a state-value critic's TD error.

    Plain Algorithm 1 is `average_reward=True, optimiser="sgd", importance_cap=None,
    entropy_bonus=0, tau=1`. With `importance_cap`, batches need the field "log_prob", which
    `select_actions` returns to be stored with each action.

    Args:
        observation_space: The space of one environment's observations.
        action_space: Discrete for a softmax policy, or a bounded Box for a tanh-Gaussian one.
        seed: Seeds the weights and the agent's RNG.
        device: Where the agent computes.
        network: A class or function of `(space, outputs)` that builds each network, such as `MLP`
            or `functools.partial(MLP, hidden=[256, 256])`.
        critic_options: Arguments of `network` that differ for the critic, such as `{"layer_norm":
            True}`.
        gamma: The discount. It is ignored with `average_reward`.
        average_reward: Maximises the reward per step of a task that never ends, without a discount.
        reward_rate_lr: The step size of the estimate of that reward per step.
        optimiser: A name from `torch.optim`, or a class or function of `(parameters, lr=...)`.
        actor_lr: The actor's learning rate.
        critic_lr: The critic's learning rate.
        lr_half_life: The number of updates in which the learning rate halves. None keeps it
            constant.
        max_grad_norm: A gradient with a larger norm is scaled down to this one. None turns that
            off.
        actor_bound: Each of the actor's parameters is clipped to plus or minus this. None turns
            that off.
        importance_cap: Each transition is weighted by `min(importance_cap, π / μ)`, where `μ` is
            the policy that collected it. None turns that off.
        entropy_bonus: The weight of the policy's entropy in the actor's objective.
        tau: Below 1, the critic bootstraps from a target network with this Polyak coefficient.
        torch_compile: Compiles the update with `torch.compile`.
        weight_decay: The optimiser's weight decay. None means 0 for "adamw", "adam" and "sgd", and
            any other optimiser's own default.
        reset_every: The number of updates between resets of the networks and the optimisers'
            moments. None never resets them.
    """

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
        reward_rate_lr: float = 0.01,
        optimiser: OptimiserChoice = "adam",
        actor_lr: float = 3e-4,
        critic_lr: float = 1e-3,
        lr_half_life: float | None = None,
        max_grad_norm: float | None = None,
        actor_bound: float | None = None,
        importance_cap: float | None = 2.0,
        entropy_bonus: float = 0.01,
        tau: float = 1.0,
        torch_compile: bool = False,
        weight_decay: float | None = None,
        reset_every: int | None = None,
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
            max_grad_norm=max_grad_norm,
        )
        if isinstance(action_space, spaces.Discrete):
            self.actions = DiscreteActions(action_space, "NeuralActorCritic")
            outputs = self.actions.size
        elif isinstance(action_space, spaces.Box):
            self.actions = BoxActions(action_space, "NeuralActorCritic", self.device)
            outputs = 2 * self.actions.size
        else:
            raise ValueError(
                f"NeuralActorCritic needs a Discrete or Box action space, not {action_space}"
            )
        self.reward_rate_lr = number_in("reward_rate_lr", reward_rate_lr, 0, 1)
        self.actor_bound = positive_or_none("actor_bound", actor_bound)
        self.importance_cap = positive_or_none("importance_cap", importance_cap)
        self.entropy_bonus = number_in("entropy_bonus", entropy_bonus, 0, math.inf)
        self.tau = number_in("tau", tau, 0, 1, open_low=True)

        self.actor = self.build(network, outputs)
        self.critic = self.build(with_options(network, critic_options), 1)
        self.target_critic = Target(self.critic) if self.tau < 1 else None
        self.actor_optimiser = self.build_optimiser(self.actor.parameters(), actor_lr)
        self.critic_optimiser = self.build_optimiser(self.critic.parameters(), critic_lr)

    def _draw_exploration(self, obs: Any) -> Tensor:
        if isinstance(self.actions, DiscreteActions):
            return sent_to(self.device, self.rng.gumbel(size=(self.count(obs), self.actions.size)))
        return self._exploration_normal(obs)

    def _network_actions(self, obs: Any, noise: Tensor | None) -> Tensor:
        outputs = self.legal_only(self.actor(obs), obs)
        if isinstance(self.actions, DiscreteActions):
            # The largest logit plus Gumbel noise is a draw from the softmax.
            return (outputs if noise is None else outputs + noise).argmax(1)
        mean, log_std = _gaussian(outputs)
        return (mean if noise is None else torch.addcmul(mean, log_std.exp(), noise)).tanh()

    def log_prob(self, obs: Any, action: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the log probability of stored actions under the current policy.

        For a Box both results are before the tanh, whose term cancels in an importance ratio.

        Args:
            obs: Observations as tensors `[batch, ...]`.
            action: Actions in the environment's units, `[batch, ...]`.

        Returns:
            The log probabilities `[batch]`, and the policy's entropies `[batch]`.
        """
        outputs = self.legal_only(self.actor(obs), obs)
        if isinstance(self.actions, DiscreteActions):
            return softmax_log_prob(outputs, self.actions.from_env(action))
        taken = self.actions.from_env(action, self.float_dtype)
        return gaussian_log_prob(*_gaussian(outputs), _before_tanh(taken))

    def _extra_fields(self, obs: Any, actions: Any, warmup: bool) -> dict[str, Tensor]:
        if self.importance_cap is None:
            return {}
        taken = actions if isinstance(actions, Tensor) else sent_to(self.device, actions)
        with torch.no_grad(), self.modes.steady():
            if warmup and self.masks_actions:
                return {"log_prob": -legal_actions(self.as_tensors(obs)).sum(1).log()}
            if warmup:
                return {"log_prob": self._uniform_log_prob(taken)}
            return {"log_prob": self.log_prob(self.as_tensors(obs), taken)[0]}

    def _uniform_log_prob(self, action: Tensor) -> Tensor:
        if isinstance(self.actions, DiscreteActions):
            return self.reward_rate.new_full((len(action),), -math.log(self.actions.size))
        # A uniform action has this density before the tanh.
        unsquashed = _before_tanh(self.actions.from_env(action, self.float_dtype))
        return (-math.log(2) - 2 * unsquashed.cosh().log()).sum(1)

    def row_weights(self, batch: Batch, log_prob: Tensor | None = None) -> Tensor:
        """Compute each transition's weight in the losses.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            log_prob: The current policy's log probabilities `[batch]`, if they are known already.

        Returns:
            The sampler's importance weights `[batch]`, times the capped ratio `π / μ` if that is
            on.
        """
        if self.importance_cap is None:
            return self.weights_of(batch)
        if "log_prob" not in batch:
            raise ValueError(
                "importance_cap needs the field 'log_prob': store the extra fields that "
                "agent.select_actions returns, or pass importance_cap=None"
            )
        with torch.no_grad(), self.modes.steady():
            if log_prob is None:
                log_prob = self.log_prob(batch["obs"], batch["action"])[0]
            behaviour = self.floats(batch["log_prob"], "log_prob")
            ratio = truncated_importance(log_prob, behaviour, self.importance_cap)
        return self.weights_of(batch) * ratio

    def critic_loss(self, batch: Batch, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Compute the critic's loss, without drawing a random number.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            weights: The transitions' weights `[batch]`; those of `row_weights` by default.

        Returns:
            The scalar loss, and the detached TD errors `[batch]`.
        """
        if weights is None:
            weights = self.row_weights(batch)
        bootstrap = self.critic if self.target_critic is None else self.target_critic
        with torch.no_grad(), self.modes.steady():
            next_value = bootstrap(batch["next_obs"]).squeeze(1)
        reward, discount = self.reward_and_discount(batch)
        return td_loss(self.critic(batch["obs"]).squeeze(1), reward, discount, next_value, weights)

    def learn(self, batch: Batch, drawn: None) -> dict[str, Tensor]:
        # As in the paper, δ and all three steps come from the parameters before any of them.
        log_prob, entropies = self.log_prob(batch["obs"], batch["action"])
        weights = self.row_weights(batch, log_prob)
        critic_loss, td_error = self.critic_loss(batch, weights)
        entropy = (batch.weights * entropies).sum() / batch.weights.sum()
        actor_loss = policy_gradient_loss(log_prob, td_error, weights)

        self.minimise(self.critic_optimiser, critic_loss)
        if self.target_critic is not None:
            self.target_critic.follow(self.tau)
        self.minimise(self.actor_optimiser, actor_loss.sub(entropy, alpha=self.entropy_bonus))
        if self.actor_bound is not None:  # the projection Γ
            with torch.no_grad():
                for parameter in self.actor.parameters():
                    parameter.clamp_(-self.actor_bound, self.actor_bound)

        metrics = {
            "td_error": td_error,
            "critic_loss": critic_loss.detach(),
            "actor_loss": actor_loss.detach(),
            "entropy": entropy.detach(),
        }
        if self.average_reward:
            steps = self.floats(batch.steps, "steps")
            surplus = self.floats(batch["reward"], "reward") / steps - self.reward_rate
            self.reward_rate.add_((weights * surplus).mean(), alpha=self.reward_rate_lr)
            metrics["reward_rate"] = self.reward_rate.clone()
        return metrics


def _gaussian(outputs: Tensor) -> tuple[Tensor, Tensor]:
    mean, log_std = outputs.chunk(2, 1)
    return mean, log_std.clamp(*LOG_STD_RANGE)


def _before_tanh(action: Tensor) -> Tensor:
    return action.clamp(-1 + 1e-6, 1 - 1e-6).atanh()
