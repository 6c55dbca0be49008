"""An environment that the caller made in Python, as an object or by a factory."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle


class Borrowed(gym.Wrapper):
    """The caller's own object, which is theirs to close."""

    def close(self) -> None:
        pass


class OneOfAKind(ValueError):
    """A second environment was asked for, of an object that cannot be copied."""


class OwnEnvironment:
    """Each call gives a separate environment: of an object, first itself and then copies.

    With `lend=False` the object itself is used only if it cannot be copied.
    """

    def __init__(self, given: Any, *, lend: bool = True) -> None:
        if not isinstance(given, gym.Env) and not callable(given):
            raise TypeError(_not_an_environment(given))
        self._given = given
        self._first: gym.Env | None = None
        self._original: gym.Env | Exception | None = None
        self._is_lent = False
        if isinstance(given, gym.Env):
            self._keep_copy(given)
            self._is_lent = not lend and isinstance(self._original, gym.Env)

    @property
    def id(self) -> str:
        """What the run's config says in place of a registered id."""
        given = self._given
        if isinstance(given, gym.Env):
            spec = given.unwrapped.spec
            return f"<{spec.id if spec else type(given.unwrapped).__name__}>"
        name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
        return f"<{name.strip('<>')}>"

    def __call__(self) -> gym.Env:
        if isinstance(self._given, gym.Env) and not self._is_lent:
            self._is_lent = True
            return Borrowed(self._given)
        if self._original is None:
            env = self._given()
            if not isinstance(env, gym.Env):
                raise TypeError(_not_an_environment(env))
            if self._first is None or env.unwrapped is not self._first:
                self._first = self._first or env.unwrapped
                return env
            self._keep_copy(env)  # As from `lambda: env`, which gives one object every time.
        if not isinstance(self._original, gym.Env):
            raise OneOfAKind(
                f"the environment cannot be copied ({self._original}): "
                "give env= a function that makes a new one each time"
            )
        return _copied(self._original)

    def _keep_copy(self, env: gym.Env) -> None:
        try:
            self._original = _copied(env)
        except Exception as error:
            self._original = error


def _copied(env: gym.Env) -> gym.Env:
    simulator, memo = env.unwrapped, {}
    if isinstance(simulator, EzPickle):
        # Its copy is made anew from its arguments, without what the caller has changed since.
        twin = memo[id(simulator)] = copy.deepcopy(simulator)
        try:
            vars(twin).update(copy.deepcopy(vars(simulator), dict(memo)))
        except Exception:  # A native simulator, such as Box2D.
            plain = (int, float, str, gym.Space, gym.envs.registration.EnvSpec)
            settings = {k: v for k, v in vars(simulator).items() if isinstance(v, plain)}
            vars(twin).update(copy.deepcopy(settings))
    return copy.deepcopy(env, memo)


def _not_an_environment(given: Any) -> str:
    message = f"env= needs a gymnasium.Env or a function that makes one, not {type(given).__name__}"
    if isinstance(given, str):
        return f'{message}: put "env=gym env.id={given}" among the overrides'
    if hasattr(given, "num_envs"):
        return f"{message}: give a single environment, and set env.num_envs"
    return message
