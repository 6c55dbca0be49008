"""R2D2 (Kapturowski et al., 2019): DQN with an LSTM, which learns from sequences.

It uses only rbtorch's public interface, so a copy of this file is a start for your own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn

from rbtorch.agents import DQN, MLP
from rbtorch.replay import Batch


class RecurrentQ(nn.Module):
    """A network, then an LSTM, then the Q-values. Its state `[batch, 2 * memory]` is h and c."""

    def __init__(self, space: gym.Space, outputs: int, *, network: Any, memory: int) -> None:
        super().__init__()
        self.torso = network(space, memory)
        self.norm = nn.LayerNorm(memory)
        self.lstm = nn.LSTM(memory, memory, batch_first=True)
        self.head = nn.Linear(memory, outputs)

    def forward(self, obs: Any, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From observations `[batch * time, ...]` to `[batch * time, outputs]` and the state."""
        features = self.norm(self.torso(obs))
        if state is None:
            state = features.new_zeros(features.shape[0], 2 * self.lstm.hidden_size)
        h, c = (each.contiguous() for each in state[None].chunk(2, 2))
        outputs, (h, c) = self.lstm(features.unflatten(0, (state.shape[0], -1)), (h, c))
        return self.head(outputs.flatten(0, 1)), torch.cat([h[0], c[0]], 1)


class R2D2(DQN):
    """Recurrent DQN with stored states, burn-in, n-step targets and a priority for each sequence.

    Args:
        observation_space: The space of one environment's observations.
        action_space: A Discrete or MultiDiscrete space.
        network: Builds the part in front of the LSTM, from `(space, outputs)`.
        memory: The number of units of the LSTM.
        sequence_length: The steps in each sequence, including the burn-in.
        burn_in: The steps at the start of a sequence that only refresh the stored state.
        n_step: The number of rewards in each target. Near a sequence's end there are fewer.
        options: The other options of `DQN`, apart from `average_reward`.
    """

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        *,
        network: Callable[[gym.Space, int], nn.Module] = MLP,
        memory: int = 64,
        sequence_length: int = 24,
        burn_in: int = 4,
        n_step: int = 3,
        **options: Any,
    ) -> None:
        if options.get("average_reward"):
            raise ValueError("R2D2 needs a discount, so it takes no average_reward")
        if not (0 <= burn_in < sequence_length and min(memory, n_step) >= 1):
            raise ValueError(
                "R2D2 needs 0 <= burn_in < sequence_length, and a memory and n_step of at least 1, "
                f"not {burn_in=}, {sequence_length=}, {memory=} and {n_step=}"
            )
        recurrent = partial(RecurrentQ, network=network, memory=int(memory))
        super().__init__(observation_space, action_space, network=recurrent, **options)
        self.sequence_length, self.burn_in, self.n_step = sequence_length, burn_in, n_step

    def initial_state(self, count: int) -> Tensor:
        return self.critic.head.weight.new_zeros(count, 2 * self.critic.lstm.hidden_size)

    def select_actions(
        self, obs: Any, state: Any = None, explore: bool = True
    ) -> tuple[Any, Any, dict[str, Any]]:
        obs = self.as_tensors(obs)
        with torch.no_grad(), self.modes.steady():
            q, next_state = self._values(self.critic, obs, state)
        if explore:  # An environment that explores gets random values in place of its own.
            noise = self.rng.random(q.shape) * (self.rng.random((len(q), 1)) < self.epsilon)
            random = torch.from_numpy(noise).to(q)
            q = self.legal_only(random.where(random.any(1, keepdim=True), q), obs)
        # The state is stored with the transition, so that a sequence can start from it.
        return self.actions.tensor_to_env(q.argmax(1)), next_state, {"state": state}

    def q_values(self, obs: Any, *, target: bool = False) -> Tensor:
        raise TypeError("R2D2's values depend on its state: use unroll, or critic(obs, state)")

    def unroll(self, network: nn.Module, batch: Batch) -> Tensor:
        """Run a network along each sequence, after the burn-in.

        Args:
            network: `self.critic` or `self.target_critic`.
            batch: Sequences `[batch, time, ...]`.

        Returns:
            Q-values `[batch, time - burn_in + 1, actions]`: of each step, and then of the next.
        """
        start, stored = self.burn_in, batch["state"]
        state = stored[:, start]
        if start:
            with torch.no_grad():
                prefix = _map(lambda obs: obs[:, :start].flatten(0, 1), batch["obs"])
                refreshed = network(prefix, stored[:, 0])[1]
            # Near the start of an episode, the burn-in is padding.
            state = refreshed.where(batch.mask[:, :1], state)

        def joined(obs: Tensor, next_obs: Tensor) -> Tensor:
            return torch.cat([obs[:, start, None], next_obs[:, start:]], 1).flatten(0, 1)

        q, _ = self._values(network, _map(joined, batch["obs"], batch["next_obs"]), state)
        return q.unflatten(0, (len(state), -1))

    def critic_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Compute the loss over the real steps after the burn-in.

        Args:
            batch: Sequences `[batch, time, ...]`.

        Returns:
            The loss, and the TD errors `[batch, time - burn_in]`, which are 0 for padding.
        """
        trained = slice(self.burn_in, None)
        real, q = batch.mask[:, trained], self.unroll(self.critic, batch)
        with torch.no_grad(), self.modes.steady():
            next_q = self.unroll(self.target_critic, batch)[:, 1:]
            best = (q[:, 1:] if self.double_q else next_q).argmax(2, keepdim=True)
            reward = batch["reward"][:, trained].to(q.dtype)
            discount = self.gamma * ~batch["terminated"][:, trained]
            target = n_step_targets(
                reward, discount, next_q.gather(2, best)[..., 0], real, self.n_step
            )
        action = batch["action"][:, trained]
        # Padding has zeros for actions, which may lie outside the space, so it repeats the first.
        action = action.where(real.view(*real.shape, *[1] * (action.ndim - 2)), action[:, :1])
        taken = self.actions.from_env(action.flatten(0, 1)).view(*real.shape, 1)
        value = q[:, :-1].gather(2, taken)[..., 0].where(real, target)
        losses = nn.functional.huber_loss(value, target, "none", self.huber or torch.inf)
        counted = batch.get("loss_mask", batch.mask)[:, trained]  # The monitor narrows it.
        loss = (self.weights_of(batch)[:, None] * losses * counted).sum() / counted.sum()
        return loss, target - value.detach()

    def learn(self, batch: Batch, drawn: None) -> dict[str, Tensor]:
        loss, td_errors = self.critic_loss(batch)
        self.minimise(self.critic_optimiser, loss)
        sizes, steps = td_errors.abs(), batch.mask[:, self.burn_in :].sum(1)
        return {
            "critic_loss": loss.detach(),
            "td_error": td_errors.sum(1) / steps,
            "priority": 0.9 * sizes.amax(1) + 0.1 * sizes.sum(1) / steps,
        }

    def _values(self, network: nn.Module, obs: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        q, state = network(obs, state)
        if self.dueling:  # The first output is the state's value, and the others are advantages.
            q = q[:, :1] + q[:, 1:] - q[:, 1:].mean(1, keepdim=True)
        return self.legal_only(q, obs), state


def n_step_targets(
    reward: Tensor, discount: Tensor, next_value: Tensor, real: Tensor, n: int
) -> Tensor:
    """Up to `n` rewards and then a value, for each step. All are `[batch, time]`."""
    has_next = nn.functional.pad(real[:, 1:], (0, 1))
    target = reward + discount * next_value
    for _ in range(int(n) - 1):
        target = reward + discount * target.roll(-1, 1).where(has_next, next_value)
    return target


def _map(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Apply a function to each tensor of observations that may be nested in dicts and tuples."""
    if isinstance(first, dict):
        return {key: _map(function, first[key], *(each[key] for each in others)) for key in first}
    if isinstance(first, tuple):
        return tuple(_map(function, *parts) for parts in zip(first, *others, strict=True))
    return function(first, *others)
