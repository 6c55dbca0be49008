"""The TD error and gradient of SB3's own critics, as `ReplayMonitor.measure_frozen` takes them."""

from typing import Any

import torch
from stable_baselines3 import DQN, SAC, TD3
from torch import Tensor

from rbtorch.replay import Batch


class Critic:
    """Follows each algorithm's `train`, but without the noise that it adds to next actions."""

    def __init__(self, model: Any) -> None:
        self._model = model

    @classmethod
    def of(cls, model: Any) -> "Critic | None":
        return cls(model) if isinstance(model, DQN | SAC | TD3) else None

    def td_error(self, batch: Batch) -> Tensor:
        with torch.no_grad():
            return self._errors(batch).mean(dim=1)

    def gradient(self, batch: Batch) -> Tensor:
        is_dqn = isinstance(self._model, DQN)
        network = self._model.q_net if is_dqn else self._model.critic
        parameters = [each for each in network.parameters() if each.requires_grad]
        with torch.enable_grad():
            errors = self._errors(batch)
            loss = torch.nn.functional.smooth_l1_loss if is_dqn else torch.nn.functional.mse_loss
            value = loss(errors, torch.zeros_like(errors))
            found = torch.autograd.grad(value, parameters, allow_unused=True)
        return torch.cat([each.flatten() for each in found if each is not None])

    def _errors(self, batch: Batch) -> Tensor:
        """[rows, critics]"""
        model = self._model
        rows = model.replay_buffer.samples_of(batch, model.get_vec_normalize_env())
        discounts = model.gamma if rows.discounts is None else rows.discounts
        with torch.no_grad():
            next_value = self._next_value(rows.next_observations)
        target = rows.rewards + (1 - rows.dones) * discounts * next_value
        if isinstance(model, DQN):
            return target - model.q_net(rows.observations).gather(1, rows.actions.long())
        return target - torch.cat(model.critic(rows.observations, rows.actions), dim=1)

    def _next_value(self, obs: Any) -> Tensor:
        model = self._model
        if isinstance(model, DQN):
            return model.q_net_target(obs).amax(dim=1, keepdim=True)
        if isinstance(model, TD3):
            return self._lower_target(obs, model.actor_target(obs))
        mean, log_std, options = model.actor.get_action_dist_params(obs)
        policy = model.actor.action_dist.proba_distribution(mean, log_std, **options)
        action = policy.mode()
        is_learnt = model.log_ent_coef is not None
        temperature = model.log_ent_coef.exp() if is_learnt else model.ent_coef_tensor
        return self._lower_target(obs, action) - temperature * policy.log_prob(action)[:, None]

    def _lower_target(self, obs: Any, action: Tensor) -> Tensor:
        return torch.cat(self._model.critic_target(obs, action), dim=1).amin(dim=1, keepdim=True)
