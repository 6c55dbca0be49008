"""`act`, `collect`, `choose` and `greedy`, as adaptors to and from `select_actions`.

Calling one of them ends in `select_actions`. If a subclass overrides one of the first three
instead, its `select_actions` is replaced by one that calls the override.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from torch import Tensor

from rbtorch._casts import in_space
from rbtorch._trees import as_array, map_leaves
from rbtorch.agents.parts import inputs
from rbtorch.agents.parts.placement import Placed


class Adaptors(Placed):
    """The part of `Agent` that offers other ways to act."""

    #: Whether the class acts through its own `act`, `collect` or `choose`.
    acts_through_adaptor: ClassVar[bool] = False
    _ways_to_act: ClassVar[set[str]] = {"select_actions", "act", "collect"}
    #: The type that `act` returns, if it is not NumPy's.
    _scalar_action: ClassVar[type | None] = None
    # The class's own two methods, which the adaptors still reach once they have been replaced.
    _own_select: Any
    _own_warmup: Any
    # What `Agent` provides.
    select_actions: Any
    select_warmup_actions: Any
    initial_state: Any
    random_action: Any
    masks_actions: bool
    _uniform_actions: Any
    observation_space: gym.Space
    action_space: gym.Space
    collected_steps: int

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.acts_through_adaptor or cls.__module__ == __name__:
            return
        nearest = next(vars(each) for each in cls.__mro__ if vars(each).keys() & cls._ways_to_act)
        if "select_actions" in nearest and "select_warmup_actions" not in nearest | vars(cls):
            # An inherited warm-up may skip `select_actions`, and lose its state and extras.
            cls.select_warmup_actions = cls._warm_up_with_policy  # type: ignore[attr-defined]
        cls._own_select, cls._own_warmup = cls.select_actions, cls.select_warmup_actions
        if "select_actions" not in nearest:
            cls.acts_through_adaptor = True
            cls.select_actions = Adaptors._select_through_override
            cls.select_warmup_actions = Adaptors._warm_up_through_override

    def act(self, obs: Any) -> Any:
        """Choose one action, exploring in training mode and not after `eval()`.

        Args:
            obs: One observation, without a batch axis.

        Returns:
            An action from the action space.
        """
        actions, _ = self._act_on_batch(self._observed(obs, add_axis=True), warmup=False)
        self.collected_steps += self.training
        action = map_leaves(lambda each: each[0], actions)
        return self._scalar_action(action) if self._scalar_action else action

    def collect(self, obs: Any, step: int, warmup: bool) -> tuple[Any, dict[str, np.ndarray]]:
        """Choose an action for each of several environments, with arrays in and out.

        Args:
            obs: Observations `[envs, ...]`.
            step: How many transitions have been collected, for exploration schedules.
            warmup: Whether the actions should be uniformly random.

        Returns:
            The actions `[envs, ...]`, and a dict of extra fields to store with them.
        """
        self.collected_steps = step
        if not self._overrides("act"):
            return self._act_on_batch(self._observed(obs), warmup)
        actions = self._act_on_each(obs, warmup)
        return actions, map_leaves(as_array, self._extra_fields(obs, actions, warmup))

    def greedy(self, obs: Any) -> Tensor:
        """Choose evaluation actions in tensor arithmetic alone, which `torch.export` takes.

        Args:
            obs: Observations as tensors `[batch, ...]`.

        Returns:
            The actions `[batch, ...]`.
        """
        if not self._overrides("greedy") and (self._overrides("act") or self._overrides("choose")):
            raise NotImplementedError(
                f"{type(self).__name__} has no greedy(obs), its evaluation action in tensor "
                "arithmetic alone: define that method to export its policy"
            )
        self._refuse_memory()
        return self._greedy_actions(obs)

    def _greedy_actions(self, obs: Any) -> Tensor:
        return self._own_select(obs, None, explore=False)[0]

    def _observed(self, obs: Any, add_axis: bool = False) -> Any:
        return inputs.as_tensors(self.observation_space, obs, self.device, add_axis)

    def _extra_fields(self, obs: Any, actions: Any, warmup: bool) -> dict[str, Tensor]:
        """Fields to store that follow from the actions, however those were chosen."""
        return {}

    def _acting_mode(self) -> AbstractContextManager[None]:
        return nullcontext()

    def _act_on_batch(self, obs: Any, warmup: bool) -> tuple[Any, dict[str, np.ndarray]]:
        self._refuse_memory()
        if warmup:
            actions, _, extras = self._own_warmup(obs, None)
        else:
            actions, _, extras = self._own_select(obs, None, explore=self.training)
        return map_leaves(as_array, actions), map_leaves(as_array, extras or {})

    def _act_on_each(self, obs: Any, warmup: bool) -> Any:
        if warmup and self.masks_actions:
            return as_array(self._uniform_actions(obs))
        each_obs = list(iterate(batch_space(self.observation_space, 1), obs))
        with self._acting_mode():
            actions = [self.random_action() if warmup else self.act(one) for one in each_obs]
        return stack_actions(actions, self.action_space)

    def _select_through_override(self, obs: Any, state: Any = None, explore: bool = True) -> Any:
        obs, was_training = map_leaves(as_array, obs), self.training
        if explore != was_training:
            self.train(explore)
        try:
            if not explore:
                return self._act_on_each(obs, warmup=False), state, {}
            actions, extras = self.collect(obs, self.collected_steps, False)
            return actions, state, extras
        finally:
            if explore != was_training:
                self.train(was_training)

    def _warm_up_through_override(self, obs: Any, state: Any = None) -> Any:
        actions, extras = self.collect(map_leaves(as_array, obs), self.collected_steps, True)
        return actions, state, extras

    def _overrides(self, name: str) -> bool:
        if not self.acts_through_adaptor or name not in self._ways_to_act | {"greedy"}:
            return False
        return getattr(type(self), name) is not getattr(DeepAdaptors, name)

    def _refuse_memory(self) -> None:
        if self.initial_state(1) is not None:
            raise TypeError(
                f"{type(self).__name__} has a memory, so it acts only with a state: start from "
                "state = agent.initial_state(count), and call agent.select_actions(obs, state)"
            )


class DeepAdaptors(Adaptors):
    """Adds `choose`, which works in the network's units, for `DeepAgent`."""

    _ways_to_act: ClassVar[set[str]] = Adaptors._ways_to_act | {"choose"}
    # What `DeepAgent` provides.
    actions: Any
    _network_actions: Any
    _draw_exploration: Any
    modes: Any

    def choose(self, obs: Any) -> np.ndarray:
        """Choose actions in the network's units, exploring in training mode.

        Args:
            obs: Observations as tensors `[envs, ...]`.

        Returns:
            Indices `[envs]` that start at 0, or values `[envs, action size]` in [-1, 1].
        """
        noise = self._draw_exploration(obs) if self.training else None
        return as_array(self._network_actions(obs, noise))

    def _acting_mode(self) -> AbstractContextManager[None]:
        return self.modes.steady()

    def _act_on_batch(self, obs: Any, warmup: bool) -> tuple[Any, dict[str, np.ndarray]]:
        if warmup or not self._overrides("choose"):
            return super()._act_on_batch(obs, warmup)
        with torch.no_grad(), self._acting_mode():
            actions = self.actions.to_env(as_array(self.choose(obs)))
        return actions, map_leaves(as_array, self._extra_fields(obs, actions, warmup))


def stack_actions(actions: list[Any], space: gym.Space) -> Any:
    """Stack single actions along a new first axis, in the dtypes of `space`."""
    out: Any = create_empty_array(space, len(actions))
    return concatenate(space, [_as_action(each, space) for each in actions], out)


def _as_action(action: Any, space: gym.Space) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _as_action(action[key], space[key]) for key in space}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(_as_action(*each) for each in zip(action, space, strict=True))
    if space.shape is None or space.dtype is None:  # such as Text
        return action
    return in_space(as_array(action), space, "the agent chose an action")
