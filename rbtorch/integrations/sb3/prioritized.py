"""SB3's DQN, SAC and TD3 with prioritized replay.

SB3's `train` methods have no place for importance weights, so each is replaced. With equal weights
they make SB3's own update, and draw random numbers in the same order.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, SAC, TD3
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import polyak_update
from torch import Tensor, nn

from rbtorch.integrations.sb3.buffer import ReplayBuffer
from rbtorch.samplers import Prioritized


class _WithPriorities(OffPolicyAlgorithm):
    #: Tells `ReplayBuffer` that a sampler's priorities will be kept up to date.
    updates_priorities = True
    replay_buffer: Any

    def _setup_model(self) -> None:
        self.replay_buffer_class = self.replay_buffer_class or ReplayBuffer
        if not issubclass(self.replay_buffer_class, ReplayBuffer):
            raise TypeError(
                f"{type(self).__name__} needs rbtorch's ReplayBuffer, not "
                f"{self.replay_buffer_class}: leave out replay_buffer_class"
            )
        options = {"sampler": Prioritized(), **self.replay_buffer_kwargs}
        if self.n_steps > 1:
            options |= {"n_steps": self.n_steps, "gamma": self.gamma}
        self.replay_buffer_kwargs = options
        # SB3 would warn that it does not pass `n_steps` to a custom buffer.
        n_steps, self.n_steps = self.n_steps, 1
        try:
            super()._setup_model()
        finally:
            self.n_steps = n_steps

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        buffer = self.replay_buffer
        if not isinstance(buffer, ReplayBuffer) or not buffer.buffer.sampler.takes_priorities:
            raise ValueError(
                f"{type(self).__name__} needs rbtorch's ReplayBuffer with a sampler that takes "
                "priorities, such as Prioritized or LAP"
            )
        self.policy.set_training_mode(True)
        self._update_learning_rate(self._optimizers())
        history = defaultdict(list)
        for step in range(gradient_steps):
            self._n_updates += 1
            samples = buffer.sample(batch_size, env=self._vec_normalize_env)
            for name, value in self._update(samples, step).items():
                history[name].append(value.item())
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, values in history.items():
            self.logger.record(f"train/{name}", np.mean(values))

    def _optimizers(self) -> list[Any]:
        raise NotImplementedError

    def _update(self, samples: Any, step: int) -> dict[str, Tensor]:
        """One gradient step, and the values to log."""
        raise NotImplementedError

    def _td_loss(
        self, samples: Any, values: Iterable[Tensor], next_value: Tensor, *, huber: bool = False
    ) -> Tensor:
        """The weighted losses of each critic's `[batch, 1]` values, summed. It sets priorities."""
        batch, buffer = self.replay_buffer.latest_batch, self.replay_buffer.buffer
        discount = self.gamma if samples.discounts is None else samples.discounts
        target = samples.rewards + (1 - samples.dones) * discount * next_value
        errors = torch.cat([*values], dim=1) - target
        buffer.update_priorities(batch.ids, errors.detach().abs().mean(dim=1))
        if huber or buffer.sampler.needs_huber_loss:
            losses = nn.functional.huber_loss(errors, torch.zeros_like(errors), reduction="none")
        else:
            losses = errors.square()
        return (batch.weights.to(losses)[:, None] * losses).mean(dim=0).sum()


def _descend(optimizer: Any, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def _lowest(values: Iterable[Tensor]) -> Tensor:
    return torch.cat([*values], dim=1).min(dim=1, keepdim=True).values


class PrioritizedDQN(_WithPriorities, DQN):
    """SB3's `DQN` with prioritized replay. It takes the same arguments.

    The sampler is `Prioritized()`, unless you give `replay_buffer_kwargs={"sampler": ...}`.
    """

    def _optimizers(self) -> list[Any]:
        return [self.policy.optimizer]

    def _update(self, samples: Any, step: int) -> dict[str, Tensor]:
        with torch.no_grad():
            next_value = self.q_net_target(samples.next_observations).amax(dim=1, keepdim=True)
        value = self.q_net(samples.observations).gather(1, samples.actions.long())
        loss = self._td_loss(samples, [value], next_value, huber=True)
        self.policy.optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.policy.parameters(), self.max_grad_norm)
        self.policy.optimizer.step()
        return {"loss": loss}


class PrioritizedSAC(_WithPriorities, SAC):
    """SB3's `SAC` with prioritized replay. It takes the same arguments.

    The sampler is `Prioritized()`, unless you give `replay_buffer_kwargs={"sampler": ...}`.
    Importance weights apply to the critics' loss.
    """

    def _optimizers(self) -> list[Any]:
        every = [self.actor.optimizer, self.critic.optimizer, self.ent_coef_optimizer]
        return [each for each in every if each is not None]

    def _update(self, samples: Any, step: int) -> dict[str, Tensor]:
        obs, next_obs, logged = samples.observations, samples.next_observations, {}
        if self.use_sde:
            self.actor.reset_noise()
        action, log_prob = self.actor.action_log_prob(obs)
        log_prob = log_prob.reshape(-1, 1)
        if self.log_ent_coef is None:
            temperature = self.ent_coef_tensor
        else:
            temperature = self.log_ent_coef.detach().exp()
            shortfall = log_prob.detach() + float(self.target_entropy)
            logged["ent_coef_loss"] = -(self.log_ent_coef * shortfall).mean()
            _descend(self.ent_coef_optimizer, logged["ent_coef_loss"])

        with torch.no_grad():
            next_action, next_log_prob = self.actor.action_log_prob(next_obs)
            next_value = _lowest(self.critic_target(next_obs, next_action))
            next_value -= temperature * next_log_prob.reshape(-1, 1)
        critic_loss = 0.5 * self._td_loss(samples, self.critic(obs, samples.actions), next_value)
        _descend(self.critic.optimizer, critic_loss)

        actor_loss = (temperature * log_prob - _lowest(self.critic(obs, action))).mean()
        _descend(self.actor.optimizer, actor_loss)
        if step % self.target_update_interval == 0:
            polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)
            polyak_update(self.batch_norm_stats, self.batch_norm_stats_target, 1.0)
        losses = {"critic_loss": critic_loss, "actor_loss": actor_loss}
        return {"ent_coef": temperature, **losses, **logged}


class PrioritizedTD3(_WithPriorities, TD3):
    """SB3's `TD3` with prioritized replay. It takes the same arguments.

    The sampler is `Prioritized()`, unless you give `replay_buffer_kwargs={"sampler": ...}`.
    Importance weights apply to the critics' loss.
    """

    def _optimizers(self) -> list[Any]:
        return [self.actor.optimizer, self.critic.optimizer]

    def _update(self, samples: Any, step: int) -> dict[str, Tensor]:
        obs, next_obs = samples.observations, samples.next_observations
        limit = self.target_noise_clip
        with torch.no_grad():
            noise = torch.empty_like(samples.actions).normal_(0, self.target_policy_noise)
            next_action = (self.actor_target(next_obs) + noise.clamp(-limit, limit)).clamp(-1, 1)
            next_value = _lowest(self.critic_target(next_obs, next_action))
        critic_loss = self._td_loss(samples, self.critic(obs, samples.actions), next_value)
        _descend(self.critic.optimizer, critic_loss)
        if self._n_updates % self.policy_delay:
            return {"critic_loss": critic_loss}

        actor_loss = -self.critic.q1_forward(obs, self.actor(obs)).mean()
        _descend(self.actor.optimizer, actor_loss)
        for network, target in ((self.critic, self.critic_target), (self.actor, self.actor_target)):
            polyak_update(network.parameters(), target.parameters(), self.tau)
        polyak_update(self.critic_batch_norm_stats, self.critic_batch_norm_stats_target, 1.0)
        polyak_update(self.actor_batch_norm_stats, self.actor_batch_norm_stats_target, 1.0)
        return {"critic_loss": critic_loss, "actor_loss": actor_loss}
