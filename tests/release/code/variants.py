"""Agents as users wrote them from the manual of acd4c63. Never change them to suit new code."""

import numpy as np
import torch

from rbtorch.agents import DQN, SAC, Agent


class OwnAct(DQN):
    def act(self, obs):
        if self.training and self.rng.random() < 0.3:
            return 0
        return 1 - super().act(obs)


class OwnChoose(SAC):
    def choose(self, obs):
        return 0.5 * super().choose(obs) + 0.1 * self.training


class OwnCollect(DQN):
    def collect(self, obs, step, warmup):
        assert isinstance(obs, np.ndarray)
        actions, extras = super().collect(obs, step, warmup)
        return actions, {**extras, "bonus": np.full(len(obs), step / 50 + warmup, np.float32)}

    def update(self, batch):
        batch["reward"] = batch["reward"] + batch["bonus"]
        return {**super().update(batch), "bonus": batch["bonus"].mean()}


class OwnCriticLoss(SAC):
    def critic_loss(self, batch, *more):
        loss, td_error = super().critic_loss(batch, *more)
        return loss + 0.1 * sum(each.square().sum() for each in self.critic.parameters()), td_error


class OwnUpdate(DQN):
    def update(self, batch):
        loss, td_error = self.critic_loss(batch)
        self.critic_optimiser.minimise(loss)
        self.target_critic.follow(0.1)
        return {"td_error": td_error}


class OwnNextValue(DQN):
    """Its constructor takes exactly the keys that agent=dqn had."""

    def __init__(
        self, observation_space, action_space, *, seed, device, network, gamma, average_reward,
        reward_rate_lr, lr, lr_half_life, max_grad_norm, huber, double, dueling, target_every, tau,
        epsilon_start, epsilon_end, epsilon_steps, torch_compile,
    ):  # fmt: skip
        super().__init__(observation_space, action_space, seed=seed, device=device, network=network)

    def next_value(self, next_obs):
        values = super().next_value(next_obs)
        return values - values.mean()


class FromScratch(Agent):
    """It has members whose names a framework might want."""

    def __init__(self, observation_space, action_space, *, seed, device, **unused):
        super().__init__(observation_space, action_space, seed=seed, device=device)
        self.net = torch.nn.Linear(observation_space.shape[0], int(action_space.n))
        self.optimiser = torch.optim.Adam(self.parameters(), 0.01)
        self.step, self.steps, self.state, self.count = 0.5, [3], "mine", None

    def reset(self):
        raise AssertionError("nobody else calls this")

    def act(self, obs):
        assert (self.step, self.steps, self.state) == (0.5, [3], "mine")
        with torch.no_grad():
            values = self.net(torch.from_numpy(obs)).numpy()
        return int((values + self.training * self.rng.normal(size=2)).argmax())

    def update(self, batch):
        values = self.net(batch["obs"]).gather(1, batch["action"][:, None])[:, 0]
        loss = (values - batch["reward"]).square().mean()
        self.optimiser.zero_grad()
        loss.backward()
        self.optimiser.step()
        return {"loss": loss.detach()}
