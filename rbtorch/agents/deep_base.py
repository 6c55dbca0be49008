"""What the deep agents share, so that each algorithm's file holds only the algorithm."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from rbtorch._checks import flag, number_in, positive_or_none, whole_number
from rbtorch._trees import row_count
from rbtorch.agents.adaptors import DeepAdaptors
from rbtorch.agents.base import Agent
from rbtorch.agents.parts import inputs, speed
from rbtorch.agents.parts.action_codecs import BoxActions, DiscreteActions
from rbtorch.agents.parts.masks import legal_only
from rbtorch.agents.parts.members import for_each_row
from rbtorch.agents.parts.modes import Modes
from rbtorch.agents.parts.networks import Ensemble, Network, check_network, refuse_unresettable
from rbtorch.agents.parts.noise import NoiseAhead
from rbtorch.agents.parts.optimiser import (
    Optimiser,
    OptimiserChoice,
    forget_moments,
    make_optimiser,
    minimise,
    parameters_of,
)
from rbtorch.agents.parts.placement import seeded, sent_to
from rbtorch.agents.parts.settings import Setting, drop_discount, warn_of_stale_parts
from rbtorch.replay import Batch


class DeepAgent(Agent, DeepAdaptors):
    """The base of the agents with a neural critic.

    A subclass builds `actions`, `critic` and `critic_optimiser`, and defines `select_actions`,
    `critic_loss` and `learn`. `update` hands the result of `draw` to `learn`, which is tensor
    arithmetic alone, so that `torch_compile` can compile it and a pack can share it.

    Args:
        observation_space: The space of one environment's observations.
        action_space: The space of one environment's actions.
        seed: Seeds the weights and `self.rng`.
        device: Where the agent computes.
        torch_compile: Compiles `learn` with `torch.compile`.
        gamma: The discount.
        average_reward: Drops the discount, and subtracts an estimate of the reward per step.
        optimiser: A name from `torch.optim`, or a class or function of `(parameters, lr=...)`.
        weight_decay: The optimiser's weight decay. None leaves its own, which is 0 for "adamw",
            "adam" and "sgd".
        lr_half_life: The number of optimiser steps in which the learning rate halves.
        max_grad_norm: A gradient with a larger norm is scaled down to this one.
        reset_every: The number of updates after which the networks and the optimisers' moments
            start afresh, again and again.
    """

    actions: DiscreteActions | BoxActions
    actor: Any = speed.Submodule()
    critic: Any = speed.Submodule()
    target_critic: Any = speed.Submodule()
    critic_optimiser: Any
    #: The estimate of the reward per step; it stays 0 unless `average_reward`.
    reward_rate: Tensor
    average_reward: Any = Setting(drop_discount)
    _modes: Modes | None = None
    _checked_parts: tuple[int, ...] = ()

    def __init__(
        self,
        observation_space: gym.Space,
        action_space: gym.Space,
        seed: int = 0,
        device: str | torch.device = "cpu",
        torch_compile: bool = False,
        gamma: float = 0.99,
        average_reward: bool = False,
        *,
        optimiser: OptimiserChoice = "adamw",
        weight_decay: float | None = None,
        lr_half_life: float | None = None,
        max_grad_norm: float | None = None,
        reset_every: int | None = None,
    ) -> None:
        super().__init__(observation_space, action_space, seed=seed, device=device)
        self.average_reward = flag("average_reward", average_reward)
        self.gamma = 1.0 if average_reward else number_in("gamma", gamma, 0, 1)
        self._watch_for_termination = self.average_reward
        self.updates = 0
        self._noise = NoiseAhead()
        self._max_grad_norm = positive_or_none("max_grad_norm", max_grad_norm)
        self._optimiser_options: dict[str, Any] = {
            "choice": optimiser,
            "weight_decay": weight_decay,
            "lr_half_life": lr_half_life,
        }
        self._reset_every = (
            None if reset_every is None else whole_number("reset_every", reset_every)
        )
        self._compiled_learn: Callable[..., dict[str, Tensor]] | None = None
        if flag("torch_compile", torch_compile):
            self._compiled_learn = speed.compiled(type(self).learn)
        self.register_buffer("reward_rate", torch.zeros((), device=self.device))
        speed.keep_freed_memory()

    @property
    def modes(self) -> Modes:
        """Contexts that switch dropout and running statistics off, when not training."""
        if self._modes is not None:
            return self._modes
        modes = Modes(self)
        if not torch.compiler.is_compiling():
            self._modes = modes
        return modes

    @property
    def steps(self) -> int:
        """The transitions collected so far, for exploration schedules."""
        return self.collected_steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.collected_steps = steps

    def select_actions(
        self, obs: Any, state: Any = None, explore: bool = True
    ) -> tuple[Any, Any, dict[str, Any]]:
        obs = self.as_tensors(obs)
        noise = self._draw_exploration(obs) if explore else None
        with speed.no_grad(), self.modes.steady() if explore else self.modes.measuring():
            actions = self.actions.tensor_to_env(self._network_actions(obs, noise))
        return actions, state, self._extra_fields(obs, actions, False) if explore else {}

    def select_warmup_actions(self, obs: Any, state: Any = None) -> tuple[Any, Any, dict[str, Any]]:
        actions = self._uniform_actions(obs)
        return actions, state, self._extra_fields(obs, actions, True)

    def _draw_exploration(self, obs: Any) -> Tensor | None:
        """The random numbers `[envs, ...]` that exploration needs. None stands for zeros."""
        return None

    def _exploration_normal(self, obs: Any) -> Tensor:
        """Standard normal noise `[envs, action size]`."""
        shape = self.count(obs), self.actions.size
        if shape[0] > 1:
            return self.normal_noise(*shape)
        # One environment draws doubles, so that its seed explores alike in every release.
        noise = sent_to(self.device, self.rng.standard_normal(shape).astype(np.float32))
        return speed.as_dtype(noise, self.float_dtype)

    def _network_actions(self, obs: Any, noise: Tensor | None) -> Tensor:
        """Actions in the network's units. It draws nothing, so a pack can share the call."""
        raise NotImplementedError(f"{type(self).__name__} needs a method select_actions")

    def _greedy_actions(self, obs: Any) -> Tensor:
        if type(self)._own_select is not DeepAgent.select_actions:
            return super()._greedy_actions(obs)
        with self.modes.measuring():  # With gradients, unlike `select_actions`.
            return self.actions.tensor_to_env(self._network_actions(obs, None))

    def _uniform_actions(self, obs: Any) -> Any:
        if self.masks_actions or not hasattr(self, "actions"):
            return super()._uniform_actions(obs)
        return self.actions.to_env(self.actions.random(self.rng, self.count(obs)))

    def critic_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Compute the critic's loss, without drawing a random number.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.

        Returns:
            The scalar loss, and the detached TD errors `[batch]`.
        """
        raise NotImplementedError

    def learn(self, batch: Batch, drawn: Any) -> dict[str, Tensor]:
        """Take the gradient steps for one batch.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.
            drawn: What `draw` returned for this update.

        Returns:
            The metrics that `update` returns.
        """
        raise NotImplementedError

    def draw(self, batch_size: int) -> Any:
        """Prepare what `learn` needs besides the batch, such as noise from the agent's RNG.

        Args:
            batch_size: The number of transitions in the batch.

        Returns:
            The argument `drawn` of `learn`.
        """
        return None

    def update(self, batch: Batch) -> dict[str, Tensor]:
        learn = self.learn if self._compiled_learn is None else self._learn_compiled
        before = self.updates, self.rng.bit_generator.state
        try:
            drawn = self._begin_update(batch)
            if self.modes.has_dropout:  # which can draw only from torch's global RNG
                with seeded(int(self.rng.integers(2**63)), self.device):
                    metrics = learn(batch, drawn)
            else:
                metrics = learn(batch, drawn)
        except Exception:  # A batch that is refused does not count.
            self.updates, self.rng.bit_generator.state = before
            raise
        for name, value in self._finish_update().items():
            metrics[name] = torch.scalar_tensor(value)
        return metrics

    def _learn_compiled(self, batch: Batch, drawn: Any) -> dict[str, Tensor]:
        assert self._compiled_learn is not None
        # Neither can be traced: making the steps on first use, and following moved parameters.
        _ = batch.steps
        for optimiser in self._attributes_of(Optimiser).values():
            optimiser.refit()
        return self._compiled_learn(self, batch, drawn)

    def _begin_update(self, batch: Batch) -> Any:
        inputs.check_batch(batch)
        if (parts := tuple(map(id, speed.children(self).values()))) != self._checked_parts:
            self._checked_parts = parts
            warn_of_stale_parts(self)
        vars(self)["updates"] += 1  # nn.Module would first look for a parameter of that name.
        can_read = self.device.type == "cpu" or self.updates % 100 == 1
        if self._watch_for_termination and can_read and batch["terminated"].any():
            self._watch_for_termination = False
            warnings.warn(
                "average_reward is for tasks that never end, and an episode terminated: "
                "set env.continuing=true, or wrap the environment in rbtorch.envs.ContinuingTask",
                stacklevel=3,
            )
        return self.draw(batch.weights.shape[0])

    def _finish_update(self) -> dict[str, float]:
        """Do what follows a schedule of the agent's own, and return more metrics."""
        if self._reset_every and self.updates % self._reset_every == 0:
            with seeded(int(self.rng.integers(2**63)), self.device):
                self.reset_parameters()
            for optimiser in self._attributes_of(torch.optim.Optimizer).values():
                forget_moments(optimiser)
        return {}

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.reward_rate.zero_()

    def minimise(self, optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
        """Set the `.grad` of an optimiser's parameters, clip them, and take one step.

        Args:
            optimiser: Any optimiser. Other parameters get no gradient.
            loss: A scalar.
        """
        minimise(optimiser, loss, self._max_grad_norm)

    def td_error(self, batch: Batch) -> Tensor:
        inputs.check_batch(batch)
        with speed.no_grad(), self.modes.measuring():
            return self.critic_loss(batch)[1]

    def gradient(self, batch: Batch) -> Tensor:
        inputs.check_batch(batch)
        for optimiser in self._attributes_of(Optimiser).values():
            optimiser.refit()
        with torch.enable_grad(), self.modes.measuring():
            free = [each for each in parameters_of(self.critic_optimiser) if each.requires_grad]
            found = torch.autograd.grad(self.critic_loss(batch)[0], free, materialize_grads=True)
        return torch.cat([each.flatten() for each in found])

    def reward_and_discount(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Read the two terms of the TD target `reward + discount * next_value` from a batch.

        Termination stops the bootstrap, and a time limit does not. With n-step returns, both terms
        cover the whole window.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.

        Returns:
            The reward `[batch]` and the discount `[batch]`.
        """
        reward, ended = self.floats(batch["reward"], "reward"), inputs.terminated(batch)
        if self.average_reward:
            rate = for_each_row(self.reward_rate, reward)
            reward = reward - inputs.per_row(batch.steps, "steps") * rate
        if "discount" in batch:
            return reward, self.floats(batch["discount"], "discount").masked_fill(ended, 0)
        return reward, torch.full_like(reward, self.gamma).masked_fill_(ended, 0)

    def legal_only(self, values: Tensor, obs: Any) -> Tensor:
        """Make illegal actions the worst, if the agent obeys an action mask.

        Args:
            values: Q-values or logits `[..., actions]`.
            obs: The observations that they belong to.

        Returns:
            The values, with -1e9 for each illegal action.
        """
        return legal_only(values, obs) if self.masks_actions else values

    def floats(self, values: Tensor, name: str) -> Tensor:
        """Convert a field with one number for each transition to the networks' dtype.

        Args:
            values: The field, `[batch]` or `[batch, 1]`.
            name: The field's name, for an error message.

        Returns:
            The values `[batch]`.
        """
        return speed.as_dtype(inputs.per_row(values, name), self.float_dtype)

    def weights_of(self, batch: Batch) -> Tensor:
        """Read a batch's importance weights.

        Args:
            batch: Transitions `[batch, ...]`, as the buffer's `sample` returns them.

        Returns:
            The weights `[batch]`, in the networks' dtype.
        """
        return speed.as_dtype(batch.weights, self.float_dtype)

    def build(self, network: Network, outputs: int, space: gym.Space | None = None) -> nn.Module:
        """Build a network, with initial weights that follow from the agent's seed.

        Args:
            network: A class or function of `(space, outputs)`.
            outputs: The number of outputs.
            space: The space of its inputs; the observation space by default.

        Returns:
            A module that maps inputs `[batch, ...]` to `[batch, outputs]`.
        """
        space = self.observation_space if space is None else space
        if isinstance(network, nn.Module) or not callable(network):
            raise TypeError(
                "network must be a class or function that takes (space, outputs), not "
                f"{type(network).__name__}; choose one with agent/network=NAME, or give "
                "yours `_partial_: true`"
            )
        with seeded(int(self.rng.integers(2**63)), self.device):
            module = network(space, outputs).to(self.device)
            check_network(module, space, outputs, self.device)
        if self._reset_every:
            refuse_unresettable("network", module)
        return module

    def build_twin_critics(self, network: Network, count: int = 2) -> nn.Module:
        """Build critics of an observation and an action.

        Args:
            network: A class or function of `(space, outputs)`.
            count: How many.

        Returns:
            An `nn.ModuleList` that maps `(obs, action)` to values `[count, batch, 1]`.
        """
        space = spaces.Tuple((self.observation_space, spaces.Box(-1, 1, (self.actions.size,))))
        return Ensemble(
            self.build(network, 1, space) for _ in range(whole_number("critics", count))
        )

    def build_optimiser(self, parameters: Iterable[Tensor], lr: float, every: int = 1) -> Any:
        """Build the optimiser that the agent's options ask for.

        Args:
            parameters: What it trains.
            lr: Its learning rate.
            every: The number of updates for each of its steps, which shortens `lr_half_life`.

        Returns:
            A `torch.optim.Optimizer`.
        """
        options: Any = self._optimiser_options | {
            "owner": self,
            "max_grad_norm": self._max_grad_norm,
        }
        if (half_life := positive_or_none("lr_half_life", options["lr_half_life"])) is not None:
            options["lr_half_life"] = half_life / every
        return make_optimiser(parameters=parameters, lr=lr, **options)

    def as_tensors(self, obs: Any, *, add_axis: bool = False) -> Any:
        """Convert observations to tensors on the agent's device.

        Args:
            obs: Arrays or tensors, nested as the observation space is.
            add_axis: Whether `obs` is a single observation, which needs a batch axis.

        Returns:
            Tensors `[batch, ...]`, nested in the same way.
        """
        return inputs.as_tensors(self.observation_space, obs, self.device, add_axis)

    def normal_noise(self, *shape: int) -> Tensor:
        """Draw standard normal noise from the agent's RNG.

        Args:
            *shape: The size of each axis.

        Returns:
            A tensor of that shape on the agent's device.
        """
        return speed.as_dtype(self._noise.draw(self.rng, shape, self.device), self.float_dtype)

    @staticmethod
    def count(obs: Any) -> int:
        """Count the observations in a batch.

        Args:
            obs: Arrays or tensors `[batch, ...]`, which may be nested.

        Returns:
            The length of the first axis.
        """
        return row_count(obs)

    def get_state(self) -> dict[str, Any]:
        return {**super().get_state(), "steps": self.steps, "updates": self.updates}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.steps, self.updates = state["steps"], state["updates"]
