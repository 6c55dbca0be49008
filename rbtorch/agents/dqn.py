"""DQN (Mnih et al., 2015), with double, dueling and differential variants."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from rbtorch._checks import flag, number_in, positive_or_none, whole_number
from rbtorch.agents.deep_base import DeepAgent
from rbtorch.agents.parts import speed
from rbtorch.agents.parts.action_codecs import DiscreteActions, MultiDiscreteActions
from rbtorch.agents.parts.masks import legal_index
from rbtorch.agents.parts.members import by_member, weighted_sum
from rbtorch.agents.parts.networks import MLP, Network
from rbtorch.agents.parts.optimiser import OptimiserChoice
from rbtorch.agents.parts.placement import sent_to
from rbtorch.agents.parts.target import Target
from rbtorch.replay import Batch


def q_learning_loss(
    q: Tensor,
    reward: Tensor,
    discount: Tensor,
    next_value: Tensor,
    weights: Tensor,
    huber: float | None,
) -> tuple[Tensor, Tensor]:
    """The weighted mean of δ²/2, which turns linear beyond `huber`, and each row's δ."""
    target = torch.addcmul(reward, discount, next_value)
    losses = 0.5 * (target - q).square() if huber is None else speed.huber_losses(q, target, huber)
    return weighted_sum(weights / weights.shape[-1], losses), target - q.detach()


def double_q_value(online_q: Tensor, target_q: Tensor) -> Tensor:
    """One network picks the action and the other values it (van Hasselt et al., 2016)."""
    return target_q.gather(1, online_q.argmax(1, keepdim=True)).squeeze(1)


def dueling_q(outputs: Tensor) -> Tensor:
    """Column 0 is the state's value, and the others are advantages (Wang et al., 2016)."""
    value, advantages = outputs[:, :1], outputs[:, 1:]
    return value + advantages - advantages.mean(1, keepdim=True)


class DQN(DeepAgent):
    """Deep Q-learning with a target network and ε-greedy exploration.

    With `average_reward` it is Differential Q-learning (Wan, Naik and Sutton, 2021). A variant
    usually overrides `next_value` or `critic_loss`.

    Args:
        observation_space: The space of one environment's observations.
        action_space: Discrete, or MultiDiscrete, where each combination has a Q-value of its own.
        seed: Seeds the weights and the agent's RNG.
        device: Where the agent computes.
        network: A class or function of `(space, outputs)` that builds each network, such as `MLP`
            or `functools.partial(MLP, hidden=[256, 256])`.
        gamma: The discount. It is ignored with `average_reward`.
        average_reward: Maximises the reward per step of a task that never ends, without a discount.
        reward_rate_lr: The step size of the estimate of that reward per step.
        lr: The learning rate.
        lr_half_life: The number of updates in which the learning rate halves. None keeps it
            constant.
        max_grad_norm: A gradient with a larger norm is scaled down to this one. None turns that
            off.
        huber: The TD error beyond which the critic's loss is linear. None gives the squared error.
        double: Double DQN: the online network picks the next action, and the target network values
            it.
        dueling: The last layer gives a state value and centred advantages.
        target_every: The number of updates between updates of the target network.
        tau: The coefficient of the target networks' Polyak update; 1 copies the weights.
        epsilon_start: The probability of a random action at the start.
        epsilon_end: That probability after `epsilon_steps`.
        epsilon_steps: The number of transitions over which it falls linearly.
        torch_compile: Compiles the update with `torch.compile`.
        optimiser: A name from `torch.optim`, or a class or function of `(parameters, lr=...)`.
        weight_decay: The optimiser's weight decay. None means 0 for "adamw", "adam" and "sgd", and
            any other optimiser's own default.
        reset_every: The number of updates between resets of the networks and the optimisers'
            moments. None never resets them.

    Examples:
        >>> import gymnasium as gym
        >>> import torch
        >>> from rbtorch.agents import DQN
        >>> env = gym.make("CartPole-v1")
        >>> agent = DQN(env.observation_space, env.action_space, lr=3e-4)
        >>> agent.q_values(torch.zeros(8, 4)).shape
        torch.Size([8, 2])
    """

    packable = True
    actions: DiscreteActions
    #: How many numbers the network gives for each action. Set it before `__init__`.
    outputs_per_action = 1

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        seed: int = 0,
        device: str | torch.device = "cpu",
        network: Network = MLP,
        gamma: float = 0.99,
        average_reward: bool = False,
        reward_rate_lr: float = 0.01,
        lr: float = 1e-3,
        lr_half_life: float | None = None,
        max_grad_norm: float | None = 10.0,
        huber: float | None = 1.0,
        double: bool = True,
        dueling: bool = False,
        target_every: int = 100,
        tau: float = 1.0,
        epsilon_start: float = 1.0,
        epsilon_end: float = 0.05,
        epsilon_steps: int = 10_000,
        torch_compile: bool = False,
        optimiser: OptimiserChoice = "adamw",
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
        is_multiple = isinstance(action_space, gym.spaces.MultiDiscrete)
        codec = MultiDiscreteActions if is_multiple else DiscreteActions
        self.actions = codec(action_space, type(self).__name__)
        self.reward_rate_lr = number_in("reward_rate_lr", reward_rate_lr, 0, 1)
        self.huber = positive_or_none("huber", huber)
        self.double_q = flag("double", double)  # `double` is a method of every nn.Module
        self.dueling = flag("dueling", dueling)
        self.target_every = whole_number("target_every", target_every)
        self.tau = number_in("tau", tau, 0, 1, open_low=True)
        self.epsilon_start = number_in("epsilon_start", epsilon_start, 0, 1)
        self.epsilon_end = number_in("epsilon_end", epsilon_end, 0, 1)
        self.epsilon_steps = whole_number("epsilon_steps", epsilon_steps)

        columns = self.actions.size + (1 if dueling else 0)
        self.critic = self.build(network, columns * self.outputs_per_action)
        self.target_critic = Target(self.critic)
        self.critic_optimiser = self.build_optimiser(self.critic.parameters(), lr)

    @property
    def epsilon(self) -> float:
        progress = min(1.0, self.steps / self.epsilon_steps)
        return self.epsilon_start + progress * (self.epsilon_end - self.epsilon_start)

    def q_values(self, obs: Any, *, target: bool = False) -> Tensor:
        """Compute the value of each action.

        Args:
            obs: Observations as tensors `[batch, ...]`.
            target: Whether to use the target network in place of the online one.

        Returns:
            Q-values `[batch, actions]`.
        """
        outputs = speed.call(self.target_critic if target else self.critic, obs)
        return self.legal_only(dueling_q(outputs) if self.dueling else outputs, obs)

    def _draw_exploration(self, obs: Any) -> Tensor | None:
        """0 for each environment that acts greedily, and a random number for the others."""
        draws, epsilon = self.rng.random(self.count(obs)), self.epsilon
        if len(draws) == 1 and draws[0] >= epsilon:
            return None
        explores = draws < epsilon
        choices = 2**31 if self.masks_actions else self.actions.size
        noise = np.zeros(len(explores), np.int64)
        noise[explores] = 1 + self.rng.integers(choices, size=np.count_nonzero(explores))
        return sent_to(self.device, noise)

    def _network_actions(self, obs: Any, noise: Tensor | None) -> Tensor:
        best = self.q_values(obs).argmax(1)
        if noise is None:
            return best
        return (legal_index(noise, obs) if self.masks_actions else noise - 1).where(noise > 0, best)

    def next_value(self, next_obs: Any) -> Tensor:
        """Compute the value that the TD target bootstraps from. It is called without gradients.

        Args:
            next_obs: Next observations as tensors `[batch, ...]`.

        Returns:
            Values `[batch]`.
        """
        target_q = self.q_values(next_obs, target=True)
        if self.double_q:
            return double_q_value(self.q_values(next_obs), target_q)
        return target_q.amax(1)

    def critic_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        with speed.no_grad(), self.modes.steady():
            next_value = self.next_value(batch["next_obs"])
        reward, discount = self.reward_and_discount(batch)
        taken = self.actions.from_env(batch["action"])
        q = self.q_values(batch["obs"]).gather(1, taken).squeeze(1)
        return q_learning_loss(q, reward, discount, next_value, self.weights_of(batch), self.huber)

    def learn(self, batch: Batch, drawn: None) -> dict[str, Tensor]:
        loss, td_error = self.critic_loss(batch)
        self.minimise(self.critic_optimiser, loss)
        metrics = {"td_error": td_error, "critic_loss": loss.detach()}
        if self.average_reward:
            surplus = (batch.weights * by_member(td_error, batch.weights)).mean(-1)
            self.reward_rate.add_(surplus, alpha=self.reward_rate_lr)
            metrics["reward_rate"] = self.reward_rate.clone()
        return metrics

    def _finish_update(self) -> dict[str, float]:
        if self.updates % self.target_every == 0:
            self.target_critic.follow(self.tau)
        return super()._finish_update() | {"epsilon": self.epsilon}
